"""Users' .msh and .geo files."""

from contextlib import closing

import numpy as np
import pytest

import popfem
from popfem.meshes import files
from popfem.meshes.dependencies import files_of
from popfem.meshes.guard import safe_script
from popfem.meshes.session import gmsh_session
from popfem.runtime.child import Child
from popfem.runtime.parallel import on_root
from support import disc, dispersal, solve, warned, write

TWO_FIELDS = """
// Two unit squares. The System of names below is ours.
SystemSize = 0.4;
Point(1) = {0,0,0,SystemSize}; Point(2) = {1,0,0,SystemSize}; Point(3) = {2,0,0,SystemSize};
Point(4) = {2,1,0,SystemSize}; Point(5) = {1,1,0,SystemSize}; Point(6) = {0,1,0,SystemSize};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,5}; Line(5) = {5,6}; Line(6) = {6,1};
Line(7) = {2,5};
Curve Loop(1) = {1,7,5,6}; Plane Surface(1) = {1};
Curve Loop(2) = {7,-4,-3,-2}; Plane Surface(2) = {2};
Physical Surface("River System", 11) = {1}; Physical Surface(12) = {2}; Physical Surface("all", 13) = {1,2};
Physical Curve("inlet", 21) = {6}; Physical Curve(22) = {3}; Physical Curve("ends", 23) = {3,6};
Physical Curve("fence", 24) = {7};
"""
ROUND = 'SetFactory("OpenCASCADE"); Disk(1) = {0,0,0,2}; Mesh.MeshSizeMax = 0.5;'
ONE_ENTITY = """$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n10 0 0 0\n20 2 0 0\n30 2 1 0\n40 0 1 0\n77 9 9 0
$EndNodes\n$Elements\n4\n1 1 2 5 0 10 20\n2 1 2 6 0 20 30\n3 2 2 1 0 10 20 30\n4 2 2 2 0 10 30 40\n$EndElements\n"""


def meshed(folder, script, partitions=0, **options):
    """A .msh file that Gmsh makes from a script, with these Mesh options."""

    def make():
        (folder / "made.geo").write_text(script + "\n")
        with gmsh_session("test", "") as gmsh:
            gmsh.open(str(folder / "made.geo"))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(gmsh.model.getDimension())
            if partitions:
                gmsh.model.mesh.partition(partitions)
            gmsh.write(str(folder / "made.msh"))

    on_root(make)
    return folder / "made.msh"


def assert_two_fields(file):
    """Resistances in series, with places given by name and by number."""
    case = dispersal(
        {"file": file}, {"diffusion": 2}, habitat={"River System": {"diffusion": 0.5}, "12": {}},
        boundary={"inlet": {"influx": 3}, "22": {"u": 0}},
    )  # fmt: skip
    summary = popfem.converge(case, levels=2).summary
    assert summary["max"] == pytest.approx(3 / 0.5 + 3 / 2, rel=1e-10)
    assert summary["habitats"]["12"] == pytest.approx({"area": 1, "total": 0.75}, rel=1e-10)
    assert summary["levels"][1]["cells"] == 4 * summary["levels"][0]["cells"]


@pytest.mark.parallel(extra="Recombine Surface{2};")
@pytest.mark.parametrize(
    ("extra", "options"),
    [
        ("", {"MshFileVersion": 2.2}),
        ("", {"MshFileVersion": 2.2, "Binary": 1}),
        ("", {"MshFileVersion": 4.1}),
        ("", {"MshFileVersion": 4.1, "Binary": 1}),
        ("", {"MshFileVersion": 2.2, "partitions": 3}),
        ("Recombine Surface{2};", {"MshFileVersion": 2.2}),
        ("Recombine Surface{2};", {"ElementOrder": 2}),
        (
            "Transfinite Surface{1,2}; Recombine Surface{1,2};",
            {"ElementOrder": 2, "SecondOrderIncomplete": 1},
        ),
    ],
    ids=["2.2", "2.2-binary", "4.1", "4.1-binary", "partitioned", "mixed", "mixed-second-order", "eight-node"],
)
def test_formats(folder, extra, options):
    assert_two_fields(meshed(folder, TWO_FIELDS + extra, **options))


def test_a_script_with_an_include_and_output_statements(folder):
    write(folder / "fields.geo", TWO_FIELDS)
    script = f'Include "fields.geo";\nMesh 2;\nPrintf("a;b") > "{folder}/note";\nSave "{folder}/saved.msh";\nExit;'
    assert_two_fields(write(folder / "main.geo", script))
    assert {path.name for path in folder.iterdir()} == {"fields.geo", "main.geo"}


@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_script_gets_curved_cells(folder, cell):
    summary = solve(
        {"file": write(folder / "round.geo", ROUND), "size": 0.25, "cell": cell},
        boundary={"outer": {"influx": 1}},
    )
    assert (summary["area"], summary["balance"]["edges"]["outer"]) == pytest.approx((4 * np.pi, 4 * np.pi), rel=2e-6)


def test_refining_a_second_order_mesh_keeps_its_shape(folder):
    levels = popfem.converge(dispersal({"file": meshed(folder, ROUND, ElementOrder=2)}), levels=2).summary["levels"]
    assert levels[0]["total"] == pytest.approx(8 * np.pi, rel=1e-5)
    assert levels[1]["total"] == pytest.approx(levels[0]["total"], rel=1e-12)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_groups_that_share_one_entity_stay_apart(folder, encoding):
    file = write(folder / "other program.msh", ONE_ENTITY.replace("\n", "\r\n").encode(encoding))
    summary = solve({"file": file}, boundary={"5": {"influx": 1}, "6": {"influx": 1}})
    assert summary["balance"]["edges"] == pytest.approx({"5": 2, "6": 1})
    assert {name: h["area"] for name, h in summary["habitats"].items()} == pytest.approx({"1": 1, "2": 1})


@pytest.mark.parallel
def test_a_line_source_on_a_mesh_that_ignores_it(folder):
    line = {"points": [[0.1, 0.9], [1.7, 0.1]], "rate": "x^2"}
    summary = solve({"file": write(folder / "m.msh", ONE_ENTITY)}, {"diffusion": 2, "mortality": 3}, line_source=[line])
    assert 3 * summary["total"] == pytest.approx((1.7**3 - 0.1**3) / 3 * np.hypot(1, 0.5), rel=1e-12)


@pytest.mark.parallel
def test_a_mesh_of_intervals(folder):
    script = "Point(1) = {0,0,0,0.3}; Point(2) = {3,0,0,0.3}; Line(1) = {1,2};"
    script += 'Physical Point("mouth") = {2}; Physical Curve(5) = {1};'
    assert solve({"file": meshed(folder, script)}, boundary={"mouth": {"influx": 3}})["total"] == pytest.approx(7)


@pytest.mark.parallel(cell="quadrilateral")
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_written_mesh_reads_back(folder, cell):
    tables = {
        "habitat": {"wood": {"where": "x > 0.3", "source": 1}},
        "boundary": {"rim": {"loss": 2}},
        "method": {"degree": 3},
    }
    case = dispersal(disc(size=0.4, cell=cell), **tables)
    popfem.mesh(case, out=folder, plots=False)
    again = popfem.run(case, {"mesh": {"file": folder / "mesh.msh"}, "habitat.wood.where": None})
    assert again.summary["total"] == pytest.approx(popfem.run(case).summary["total"], rel=1e-11)


@pytest.mark.parametrize(
    ("second", "unjoined"),
    [("1,0,0,1,1", True), ("1,0.31,0,1,0.37", True), ("0.3,0.3,0,0.2,0.2", True), ("1.01,0,0,1,1", False)],
    ids=["side by side", "touching in part", "inside", "an island"],
)
def test_surfaces_that_are_not_joined_are_a_warning(folder, second, unjoined):
    script = f'SetFactory("OpenCASCADE"); Rectangle(1) = {{0,0,0,1,1}}; Rectangle(2) = {{{second}}};'
    assert warned(popfem.check(dispersal({"file": write(folder / "apart.geo", script)})), "not joined") == unjoined


@pytest.mark.parallel(name="flat.msh")
@pytest.mark.parametrize(
    ("name", "contents", "words"),
    [
        ("cut.msh", ONE_ENTITY[:90], "cut.msh"),
        ("empty.msh", "", "MeshFormat"),
        ("flat.msh", ONE_ENTITY.replace("40 0 1 0", "40 1 0.5 0"), "flat or folded"),
        ("bent.msh", ONE_ENTITY.replace("40 0 1 0", "40 0 1 1"), "not flat"),
        ("typo.geo", "Point(1) = {0,0,0};\nLin(1) = {1,2}", r"typo\.geo, line"),
        ("solid.geo", 'SetFactory("OpenCASCADE"); Box(1) = {0,0,0,1,1,1};', "x-y plane"),
        ("map.txt", "", r"\.msh or a \.geo"),
    ],
)
def test_a_bad_file_is_named(folder, name, contents, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.check(dispersal({"file": write(folder / name, contents)}))


def test_an_inner_group_is_no_edge(folder):
    with pytest.raises(popfem.InputError, match=r"boundary\.fence.*inside"):
        popfem.check(dispersal({"file": write(folder / "f.geo", TWO_FIELDS)}, boundary={"fence": {"u": 0}}))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.geo", 'SystemCall "touch {0}";'),
        ("a.geo", 'System/**/"touch {0}";'),
        ("a.geo", 'x = "//"; NonBlockingSystemCall "touch {0}";'),
        ("a.geo", "If(0) x = \" EndIf SystemCall 'touch {0}'; //\";\nEndIf"),
        ("a.geo", 'Field[1] = ExternalProcess; Field[1].CommandLine = "touch {0}"; Background Field = 1;'),
        ("a.geo", 'Include "payload.geo";'),
        ("a.geo", 'Merge "payload.geo";'),
        ("a.msh", 'SystemCall "touch {0}";'),
        ("a.msh", '$Comments\n$EndComments\nSystemCall "touch {0}";'),
    ],
)
def test_a_mesh_file_cannot_run_a_command(folder, name, text):
    write(folder / "payload.geo", f'SystemCall "touch {folder / "ran"}";\n')
    file = write(folder / name, text.format(folder / "ran") + "\n")
    with pytest.raises(popfem.InputError, match=r"\.geo|\.msh"):
        popfem.check(dispersal({"file": file}))
    assert not (folder / "ran").exists()


def test_an_options_file_beside_a_mesh_is_not_read(folder):
    write(folder / "m.msh.opt", f'SystemCall "touch {folder / "ran"}";\n')
    assert popfem.check(dispersal({"file": write(folder / "m.msh", ONE_ENTITY)}))["area"] == 2
    assert not (folder / "ran").exists()


def test_no_dangerous_word_reaches_gmsh(folder):
    assert b"System" not in safe_script(write(folder / "f.geo", TWO_FIELDS))


def checked(file, **keys):
    return popfem.check(dispersal({"file": file, **keys}))


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ('h[] = ListFromFile("sizes.txt");', "ListFromFile"),
        ('name = GetEnv("HOME");', "GetEnv"),
        ('If (FileExists("sizes.txt")) h = 2; EndIf', "FileExists"),
        ('name = AbsolutePath("x");', "AbsolutePath"),
        ("name = General.ExecutableFileName;", "General"),
        ('Field[n[0]] = /**/ Structured; Field[1].FileName = "sizes.txt";', "Structured"),
        ("Field[1] = AutomaticMeshSizeField;", "AutomaticMeshSizeField"),
    ],
)
def test_a_script_cannot_read_outside_itself(folder, text, word):
    write(folder / "part.geo", f"{ROUND}\n{text}")
    with pytest.raises(popfem.InputError, match=rf"part\.geo, line 2: '{word}' is not allowed"):
        checked(write(folder / "main.geo", 'Include "part.geo";'))


def test_gmsh_finds_no_file_or_environment_even_if_a_command_gets_through(folder, monkeypatch):
    monkeypatch.setenv("PLOT", "abc")
    widths = write(folder / "widths.txt", "7\n")
    grid = write(folder / "grid.txt", "-1 -1 -1\n9 9 9\n2 2 2\n" + "0.05 " * 8)
    plot = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2 + StrLen(GetEnv("PLOT")), 1};\n'
    field = f'Field[1] = Structured; Field[1].FileName = "{grid}"; Field[1].TextFormat = 1;\n'
    field += "Background Field = 1;\n"
    file = files.MeshFile(folder / "m.geo", None, None, 1, 0)
    with closing(Child(str(folder))) as child:
        assert child(files._open, file, plot.encode()).areas().sum() == pytest.approx(2)
    for text, name in ((f'w[] = ListFromFile("{widths}");\n', "widths"), (field, "grid")):
        with closing(Child(str(folder))) as child, pytest.raises(popfem.InputError, match=rf"file .*{name}\.txt"):
            child(files._open, file, (plot + text).encode())


def test_ordinary_words_and_fields_are_allowed(folder):
    script = """
    SetFactory("OpenCASCADE"); General.Color.Text = Black; Structured = 3; FileName = "GetEnv"; start = Cpu;
    Rectangle(1) = {0, 0, 0, Structured + TotalMemory, 2}; Physical Surface("Today FileName") = {1};
    Field[1] = Constant; Field[1].VIn = 0.5; Field[1].SurfacesList = {1}; Field[1].IncludeBoundary = 1;
    Background Field = 1;
    """
    summary = checked(write(folder / "m.geo", script))
    assert summary["habitats"]["Today FileName"]["area"] == pytest.approx(6)
    assert summary["warnings"] == []


@pytest.mark.parametrize(
    ("extra", "area"),
    [
        ("", 1),
        ("Mesh.SaveAll = 1;", 2),
        ("Mesh.SaveAll = 1; Mesh.ScalingFactor = 0.3048; Mesh 2; PartitionMesh 2;", 2 * 0.3048**2),
    ],
)
def test_a_script_has_the_area_that_gmsh_saves(folder, extra, area):
    script = TWO_FIELDS.split("Physical")[0] + "Physical Surface(1) = {1};" + extra
    assert checked(write(folder / "m.geo", script))["area"] == pytest.approx(area, rel=1e-12)


def test_size_is_a_length_of_the_scaled_script(folder):
    scaled = checked(write(folder / "km.geo", TWO_FIELDS + "Mesh.ScalingFactor = 1000;"), size=125)
    assert scaled["area"] == pytest.approx(2e6, rel=1e-12)
    assert scaled["cells"] == pytest.approx(2e6 / (np.sqrt(3) / 4 * 125**2), rel=0.15)


@pytest.mark.parametrize("version", [None, 2.2, 4.1])
def test_periodic_edges_are_a_warning(folder, version):
    script = TWO_FIELDS + "Periodic Curve{3} = {-6} Translate{2, 0, 0};"
    summary = checked(meshed(folder, script, MshFileVersion=version) if version else write(folder / "m.geo", script))
    assert warned(summary, "periodic edges")
    assert summary["area"] == pytest.approx(2)


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2, "Binary": 1, "PartitionCreateGhostCells": 1},
        {"MshFileVersion": 2.2, "PartitionOldStyleMsh2": 0},
        {"PartitionCreateGhostCells": 1},
    ],
)
def test_a_partitioned_mesh_keeps_its_groups(folder, options):
    summary = checked(meshed(folder, TWO_FIELDS, partitions=3, **options))
    assert {name: h["area"] for name, h in summary["habitats"].items()} == pytest.approx({"River System": 1, "12": 1})
    assert {"inlet", "21", "22", "ends"} <= set(summary["edge_names"])
    assert "11" not in summary["edge_names"]
    assert summary["warnings"] == []


def test_one_partition_of_a_mesh_is_a_warning(folder):
    meshed(folder, TWO_FIELDS, partitions=3, PartitionSplitMeshFiles=1)
    assert warned(checked(folder / "made_1.msh"), "only some of its mesh's 3 partitions")


def test_the_files_that_a_mesh_depends_on(folder):
    (folder / "parts").mkdir()
    scripts = {"a.geo": 'Include "parts/b.geo"; // Include "old.geo";', "parts/b.geo": 'Include "c.geo";'}
    paths = [write(folder / name, text) for name, text in (scripts | {"parts/c.geo": ROUND}).items()]
    assert files_of(paths[0]) == paths
    shape = [write(folder / name, "") for name in ("m.shp", "m.DBF", "m.Prj", "m.cpg", "m.shx", "m.qix", "n.dbf")]
    assert files_of(shape[0]) == shape[:5]
