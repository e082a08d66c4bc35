"""Several species: epidemics with deep troughs, stages, and a food chain in odd units."""

import numpy as np
from scipy import integrate, linalg

from study.problem import LETHAL, Answer, Problem, draw, interval


def epidemic(random: np.random.Generator) -> Problem:
    """SIR with births from an uneven start, into the trough after its first wave. By cosines, in the logarithm of I."""
    length, hosts, recovery = draw(random, 1, 100), draw(random, 100, 1e5), draw(random, 15, 30)
    contact, turnover = recovery * random.uniform(4, 7) / hosts, draw(random, 0.02, 0.03)
    diffusion, end = length**2 * draw(random, 0.03, 0.1), draw(random, 2, 6)

    def by_cosines(count: int) -> np.ndarray:
        x, waves = (np.arange(count) + 0.5) * length / count, np.pi * np.arange(count) / length
        inverse = np.linalg.inv(cosines := np.cos(np.outer(x, waves)))
        slope, bend = -(np.sin(np.outer(x, waves)) * waves) @ inverse, -(cosines * waves**2) @ inverse

        def change(_: float, state: np.ndarray) -> np.ndarray:
            s, log_i = np.split(state, 2)
            of_s = diffusion * bend @ s + turnover * (hosts - s) - contact * s * np.exp(log_i)
            return np.r_[of_s, diffusion * (bend @ log_i + (slope @ log_i) ** 2) + contact * s - recovery - turnover]

        start = np.r_[np.full(count, hosts), np.log(hosts / 1000) + 2 * np.cos(np.pi * x / length)]
        s, log_i = np.split(integrate.solve_ivp(change, (0, end), start, "Radau", rtol=1e-10, atol=1e-10).y[:, -1], 2)
        return length * np.array([s.mean(), np.exp(log_i).mean()])

    def truth() -> Answer:
        rough, (s, i) = by_cosines(20), by_cosines(30)
        return Answer(error=np.abs(rough / (s, i) - 1).max() + 1e-7, more={"species.S.total": s, "species.I.total": i})

    species = {
        "S": {"rates": {"source": turnover * hosts}, "initial": {"u": hosts}},
        "I": {
            "rates": {"mortality": turnover + recovery},
            "initial": {"u": f"{hosts / 1000}*exp(2*cos(pi*x/{length}))"},
        },
    }
    case = {"model": "dispersal", "mesh": interval(0, length), "species": species, "time": {"end": end}}
    case |= {"rates": {"diffusion": diffusion, "mortality": turnover}}
    case |= {"transfer": [{"from": "S", "to": "I", "rate": f"{contact}*I"}]}
    return Problem("epidemic", case, {"mesh.cells": 3, "time.tolerance": 1e-3}, truth)


def stages(random: np.random.Generator) -> Problem:
    """Larvae and adults in the first mode of a reach with lethal ends, by the exponential of a matrix."""
    length, end, maturing, eggs = draw(random, 10, 1e4), draw(random, 3, 10), draw(random, 0.05, 2), draw(random, 2, 50)
    deaths = np.array([draw(random, 1, 5), draw(random, 0.1, 0.5)])
    escapes = np.array([draw(random, 0.5, 3), draw(random, 0.01, 0.2)])

    def truth() -> Answer:
        matrix = np.array([[-maturing, eggs], [maturing, 0]]) - np.diag(deaths + escapes)
        peaks = linalg.expm(end * matrix) @ [0, 5]
        totals, lived = (2 * length / np.pi * one for one in (peaks, np.linalg.solve(matrix, peaks - [0, 5])))
        more = {"species.larva.balance.transfer_out": -maturing * lived[0], "balance.edges.rest": -escapes @ lived}
        for index, name in enumerate(("larva", "adult")):
            more |= {f"species.{name}.total": totals[index], f"species.{name}.max": peaks[index]}
            more |= {f"species.{name}.balance.deaths": -deaths[index] * lived[index]}
        return Answer(totals.sum(), growth_rate=np.linalg.eigvals(matrix).max(), more=more)

    larva, adult = (
        {"diffusion": d, "mortality": m} for d, m in zip(escapes * (length / np.pi) ** 2, deaths, strict=True)
    )
    species = {
        "larva": {"rates": larva | {"source": f"{eggs}*adult"}},
        "adult": {"rates": adult, "initial": {"u": f"5*sin(pi*x/{length})"}},
    }
    case = {"model": "dispersal", "mesh": interval(0, length), "boundary": LETHAL, "species": species}
    case |= {"transfer": [{"from": "larva", "to": "adult", "rate": maturing}], "time": {"end": end}}
    return Problem("stages", case, {"mesh.cells": 5, "method.degree": 1, "time.step": end / 8}, truth)


def grazers(random: np.random.Generator) -> Problem:
    """Rosenzweig and MacArthur's pair at rest, with the food counted in far smaller units."""
    unit, growth, deaths = draw(random, 1e7, 1e13), draw(random, 0.5, 5), draw(random, 0.1, 2)
    half, food, length = draw(random, 0.3, 0.6), random.uniform(0.4, 0.7), draw(random, 1, 50)
    gain = deaths * (food + half) / food

    def truth() -> Answer:
        more = {"species.alga.total": length * unit * food, "species.grazer.invasion_rate": gain / (1 + half) - deaths}
        return Answer(more=more | {"species.grazer.total": length * growth * (1 - food) * (food + half)})

    species = {"alga": {"rates": {"growth": growth, "capacity": unit}}, "grazer": {"rates": {"mortality": deaths}}}
    eating = {"from": "alga", "to": "grazer", "rate": f"grazer/(alga/{unit} + {half})", "yield": gain / unit}
    case = {"model": "dispersal", "mesh": interval(0, length), "rates": {"diffusion": 0.7}, "species": species}
    return Problem("grazers", case | {"transfer": [eating]}, {"mesh.cells": 2}, truth)


FAMILIES = (epidemic, stages, grazers)
