"""The chip demo: its readers, and its physics."""

import re
from pathlib import Path

import numpy as np
import pytest

import dolfinx_soc as soc

import chip
import floorplans

BLOCKS, WATTS = floorplans.example()
PLAN = "# name width height left bottom\n\n" + "".join(
    "\t".join(map(str, block[:5])) + "\n" for block in BLOCKS
)
TRACE = "".join(
    "\t".join(map(str, row[::-1])) + "\n" for row in ([b.name for b in BLOCKS], *WATTS[:3].tolist())
)


def read(folder, plan, trace, encoding="utf-8"):
    for name, text in (("flp", plan), ("ptrace", trace)):
        Path(folder, name).write_bytes(text.encode(encoding))
    blocks = floorplans.read_floorplan(folder / "flp")
    return blocks, floorplans.read_power(folder / "ptrace", blocks)


@pytest.mark.serial
@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text,
        lambda text: "#####\n### Run 2\n#NOTE: hot!\n" + text + "#1.0 2.0\n#L2 1 1 0 0\n",
        lambda text: "\ufeff" + text.replace("\n", "\t\t\r\n"),
        lambda text: text.replace("\t", "  ").replace("\n", " # µm\r"),
        lambda text: text.replace("\t", ",").replace("\n", "\n,,,\n"),
        lambda text: text.replace("\t", ", "),
        lambda text: text.replace(".", ","),
        lambda text: "My chip;;\n" + text.replace("\t", ";").replace(".", ","),
        lambda text: '"' + text.replace("\t", '","').replace("\n", '"\n"')[:-1],
    ],
)
@pytest.mark.quick
def test_files_as_people_save_them(tmp_path, rewrite):
    blocks, watts = read(tmp_path, rewrite(PLAN), rewrite(TRACE.upper()))
    assert blocks == BLOCKS
    assert np.array_equal(watts, WATTS[:3])


@pytest.mark.serial
def test_bad_files(tmp_path):
    for cause, plan, trace in [
        ("line 1: .*for block bus; no block for column bux", PLAN, TRACE.replace("bus", "bux")),
        ("flp, line 4: the name Cache comes twice", PLAN.replace("bus", "Cache"), TRACE),
        ("ptrace, line 1: the name cache comes twice", PLAN, TRACE.replace("bus", "Cache")),
        ("line 3: block cache needs", PLAN.replace("0.012\t", ""), TRACE),
        ("line 3: .*metres", PLAN.replace("0.012", "12"), TRACE),
        ("line 3: '12mm' is not", PLAN.replace("0.012", "12mm"), TRACE),
        ("line 4: it needs 8 powers", PLAN, TRACE[:-9]),
        ("line 2: '1,500' is not", PLAN, TRACE.replace("1.5\t", "1,500\t")),
        ("line 2: 'nan' is not", PLAN, TRACE.replace("1.5\t", "nan\t", 1)),
        ("has no block", "", TRACE),
        ("line 1: watts come before", PLAN, TRACE.split("\n", 1)[1]),
        ("no block for column note", PLAN, TRACE.replace("\n", "\tnote\n")),
        ("no block for column time", PLAN, ("time\t" + TRACE.replace("\n", "\n0:01\t"))[:-5]),
        (r"line 5: it has 9 columns for 8 names.*column 9 \('7'\)", PLAN, TRACE + 8 * "1\t" + "7"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(tmp_path, plan, trace)


@pytest.mark.serial
def test_another_encoding_is_refused(tmp_path):
    for encoding, line in (("cp1252", 11), ("utf-16", 1), ("utf-16-le", 1)):
        with pytest.raises(ValueError, match=f"flp, line {line}: .*Save it as UTF-8"):
            read(tmp_path, PLAN + "# µm", TRACE, encoding)


@pytest.mark.serial
def test_a_spreadsheets_error_is_never_taken_for_a_comment(tmp_path):
    for cell in ("#DIV/0!", "#N/A", "#n/a", "#NV", "#¿NOMBRE?", "#Н/Д", "#ΤΙΜΗ!", "###"):
        cause = f"{re.escape(cell)} looks like a spreadsheet's error"
        for row in ([cell, *7 * ["1"]], ["1", cell, *6 * ["1"]], 8 * [cell]):
            for text in ("\t".join(row), ",".join(row), '"' + '";"'.join(row) + '"'):
                with pytest.raises(ValueError, match=f"ptrace, line 5: {cause}"):
                    read(tmp_path, PLAN, TRACE + text)
        for row in (f"{cell} 0.001 0.001 0.012 0", f"io 0.001 0.001 0.012 0 {cell} {cell}"):
            with pytest.raises(ValueError, match=f"flp, line 11: {cause}"):
                read(tmp_path, PLAN + row, TRACE)


@pytest.mark.serial
def test_a_row_that_is_no_block_of_the_die_is_refused(tmp_path):
    for cause, numbers in [
        ("is the sum of the other rows", np.sum([block[1:5] for block in BLOCKS], axis=0)),
        ("lies on block cache of line 3", (0.001, 0.001, 0.002, 0.002)),
        ("lies on block cache of line 3", (0.012, 0.012, 0, 0)),
        ("lies 0.088 m off the die", (0.001, 0.001, 0.1, 0)),
        ("lies 0.019 m off the die", (0.001, 0.001, 0, -0.02)),
    ]:
        with pytest.raises(ValueError, match=f"flp, line 11: block extra {cause}"):
            read(tmp_path, PLAN + "\t".join(map(str, ["extra", *numbers])), TRACE)
    for left in (0.01199, 0.013):  # an edge that is rounded, and a block beside a gap
        (tmp_path / "flp").write_text(f"{PLAN}extra 0.001 0.001 {left} 0")
        assert floorplans.read_floorplan(tmp_path / "flp")[-1].left == left


def test_one_block_has_the_resistance_of_its_layers():
    a, m, loads = chip.package([floorplans.Block("all", 0.01, 0.01, 0, 0, 1e6, 1 / 50)], 16)
    run = soc.compress(a, mass=m).reduced_model(loads, loads).transient([[20.0]], 100.0)
    # Two linear cells have 15/16 of the mean of the die's parabola.
    layers = 1e-3 / 400 + 2e-5 / 4 + 1.5e-4 / 50 / 3 * 15 / 16
    assert run.outputs[0, 0] == pytest.approx(20 * (0.1 + layers / 1e-4), rel=1e-4)


@pytest.mark.serial
def test_hotspots_files(data):
    blocks = floorplans.read_floorplan(data("hotspot/ev6.flp"))
    assert floorplans.read_power(data("hotspot/gcc.ptrace"), blocks).shape == (100, 30)
    assert sum(b.width * b.height for b in blocks) == pytest.approx(0.016**2, rel=1e-3)


def test_tiles_that_follow_the_blocks_give_their_temperatures():
    blocks = [
        floorplans.Block("a", 4e-3, 8e-3, 0, 0),
        floorplans.Block("b", 4e-3, 2e-3, 4e-3, 6e-3),
    ]
    (a, m, loads), shares = chip.package(blocks, 16), chip.overlaps(blocks, 4)
    op, tiles, watts = soc.compress(a, mass=m), chip.tiles(a, 4), np.array([[3.0, 1], [0, 5]])
    by_block = op.reduced_model(loads, loads).transient(watts, 0.1).outputs
    by_tile = op.reduced_model(tiles, tiles).transient(watts @ shares, 0.1).outputs
    assert by_tile @ shares.T == pytest.approx(by_block, rel=1e-3)
