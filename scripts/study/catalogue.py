"""Every problem of the study, by model."""

from study import ages, ages_in_space, episodes, fronts, steady_line, steady_shapes, steady_sources

MODELS = {
    "Steady dispersal": (*steady_line.PROBLEMS, *steady_sources.PROBLEMS, *steady_shapes.PROBLEMS),
    "Dispersal in time": (*fronts.PROBLEMS, *episodes.PROBLEMS),
    "Ages": ages.PROBLEMS,
    "Ages and space": ages_in_space.PROBLEMS,
}
