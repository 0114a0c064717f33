"""The chip demo: its readers, and its physics."""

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
    ("rewrite", "encoding"),
    [
        (lambda text: text, "utf-16"),
        (lambda text: "#####\n### Run 2\n#NOTE: hot!\n" + text + "#1.0 2.0\n", "utf-8"),
        (lambda text: text.replace("\n", "\t\t\r\n"), "utf-8-sig"),
        (lambda text: text.replace("\t", "  ").replace("\n", " # µm\r"), "cp1252"),
        (lambda text: text.replace("\t", ","), "utf-8"),
        (lambda text: text.replace("\t", ", "), "utf-8"),
        (lambda text: text.replace(".", ","), "utf-8"),
        (lambda text: "My chip;;\n" + text.replace("\t", ";").replace(".", ","), "utf-8"),
        (lambda text: '"' + text.replace("\t", '","').replace("\n", '"\n"')[:-1], "utf-8"),
    ],
)
@pytest.mark.quick
def test_files_as_people_save_them(tmp_path, rewrite, encoding):
    blocks, watts = read(tmp_path, rewrite(PLAN), rewrite(TRACE), encoding)
    assert blocks == BLOCKS
    assert np.array_equal(watts, WATTS[:3])


@pytest.mark.serial
def test_bad_files(tmp_path):
    for cause, plan, trace in [
        ("no column for block bus; no block for column bux", PLAN, TRACE.replace("bus", "bux")),
        ("names the block cache 2 times", PLAN.replace("bus", "Cache"), TRACE),
        ("line 3: block cache needs", PLAN.replace("0.012\t", ""), TRACE),
        ("line 3: .*metres", PLAN.replace("0.012", "12"), TRACE),
        ("line 3: '12mm' is not", PLAN.replace("0.012", "12mm"), TRACE),
        ("line 4: it needs 8 powers", PLAN, TRACE[:-9]),
        ("line 2: '1,500' is not", PLAN, TRACE.replace("1.5\t", "1,500\t")),
        ("line 2: 'nan' is not", PLAN, TRACE.replace("1.5\t", "nan\t", 1)),
        ("has no block", "", TRACE),
        ("line 5: #DIV/0! is a spreadsheet's error", PLAN, TRACE + "#DIV/0!" + 7 * "\t1.0"),
        ("line 5: #N/A is a spreadsheet's error", PLAN, TRACE + "1.0\t#N/A" + 6 * "\t1.0"),
        ("line 5: #WERT! is a spreadsheet's error", PLAN, TRACE + '"#WERT!"' + 7 * ";1"),
        ("line 5: ### is a spreadsheet's error", PLAN, TRACE + "###" + 7 * "\t1.0"),
        ("line 3: #REF! is a spreadsheet's error", PLAN.replace("cache", "#REF!"), TRACE),
        ("no block for column note", PLAN, TRACE.replace("\n", "\tnote\n")),
        ("no block for column time", PLAN, ("time\t" + TRACE.replace("\n", "\n0:01\t"))[:-5]),
        (r"line 5: it has 9 columns for 8 names.*column 9 \('7'\)", PLAN, TRACE + 8 * "1\t" + "7"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(tmp_path, plan, trace)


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
