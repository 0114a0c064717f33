"""Files whose checksums are valid, and whose contents are not what `save` writes."""

import json
import struct
import warnings
import zlib

import numpy as np
import pytest

import dolfinx_soc as soc

import materials
from problems import always_sample, comm, difference, problem

TYPES = ("<u8", "<u8", "<f8", "<i4", "<f8", "<i4", "<i4", "<f8", "<f8", "<i4", "<i4", "<f8")


def take_apart(path):
    """The header and each record's arrays, by the description in the manual."""
    data = path.read_bytes()
    (length,) = struct.unpack("<Q", data[12:20])
    header, position, records = json.loads(data[24 : 24 + length]), 28 + length, []
    for lengths in header["lengths"]:
        records.append([])
        for kind, count in zip(TYPES, lengths, strict=True):
            records[-1].append(np.frombuffer(data, kind, count, position).copy())
            position += records[-1][-1].nbytes
    return header, records


def put_together(path, header, records):
    def sealed(data):
        return data + struct.pack("<I", zlib.crc32(data))

    bodies = [b"".join(array.tobytes() for array in record) for record in records]
    if isinstance(header, dict):
        header = header | {"records": [[len(body), zlib.crc32(body)] for body in bodies]}
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    comm.barrier()
    if comm.rank == 0:
        preamble = b"DLFXSOC\n" + struct.pack("<IQ", 3, len(text))
        path.write_bytes(sealed(preamble) + sealed(text) + b"".join(bodies))
    comm.barrier()


@pytest.fixture(params=["whole", "factored"])
def saved(folder, request, tune):
    if request.param == "factored":
        always_sample(tune)
    p, path = problem(n=9, squares=3), folder / "op"
    m = materials.mass(p.V, p.k)
    p.compress(3, mass=m).save(path)
    return p, path, lambda **options: soc.load(path, p.a, p.bcs, mass=m, **options)


def test_named_faults_are_called_corrupt(saved):
    _, path, load = saved
    header, records = take_apart(path)

    def refuses(header, records=records):
        put_together(path, header, records)
        with pytest.raises(ValueError, match="corrupt"):
            load()

    for field in header.keys() - {"records"} if comm.size == 1 else ("tol", "lengths"):
        refuses({key: value for key, value in header.items() if key != field})
    for text in (b"[]", b"\xff", b"[" * 100_000, b'{"records": [[1e99, 0]]}'):
        refuses(text)
    refuses(header | {"lengths": [[2**40] * len(TYPES)] * 9})
    refuses(header | {"degree": 10**9})
    for array, value in ((3, 9), (3, -1), (4, np.nan), (4, 1e3), (5, -2), (6, 2**30), (7, 0.0)):
        spoiled = [[array.copy() for array in record] for record in records]
        spoiled[-1][array][-1] = value
        refuses(header, spoiled)


@pytest.mark.slow
def test_fuzzed_files_are_refused_or_right(saved):
    p, path, load = saved
    expected, original, refused = load().solve(p.L, rtol=1e-9), path.read_bytes(), 0
    values = [
        None,
        True,
        -1,
        0,
        2,
        2**31,
        10**400,
        0.5,
        1e308,
        float("nan"),
        "",
        "energy",
        [],
        [0],
        [[]],
        {},
    ]
    rng = np.random.default_rng(0)
    for _ in range(400 if comm.size == 1 else 40):
        comm.barrier()
        if comm.rank == 0:
            path.write_bytes(original)
        comm.barrier()
        header, records = take_apart(path)
        if rng.random() < 0.6:
            holder, key = header, str(rng.choice(sorted(header.keys() - {"records"})))
            while isinstance(holder[key], list) and holder[key] and rng.random() < 0.7:
                holder, key = holder[key], rng.integers(len(holder[key]))
            holder[key] = values[rng.integers(len(values))]
        else:
            cell, index = rng.integers(9), rng.integers(len(TYPES))
            array = records[cell][index]
            if rng.random() < 0.3:
                records[cell][index] = np.resize(array, rng.integers(2 * len(array) + 2))
                header["lengths"][cell][index] = len(records[cell][index])
            elif len(array):
                array.view(np.uint8)[rng.integers(array.nbytes)] ^= 1 << int(rng.integers(8))
        put_together(path, header, records)
        try:
            op = load()
        except ValueError as error:
            assert "is corrupt" in str(error) or "that was saved" in str(error)
            refused += 1
        else:
            assert difference(op.solve(p.L, rtol=1e-9), expected) < 1e-6
    assert refused > (250 if comm.size == 1 else 20)


@pytest.mark.parametrize("saved", ["whole"], indirect=True)
def test_stored_options_cannot_write_or_import(saved, monkeypatch):
    p, path, load = saved
    monkeypatch.chdir(path.parent)
    header, records = take_apart(path)
    acting = {
        "ksp_view": "ascii:victim",
        "-ksp_view_mat": "binary:victim",
        "ksp_monitor": None,
        "ksp_converged_reason": ":victim",
        "ksp_type": "python",
        "ksp_python_type": "absent.Solver",
        "mat_mumps_icntl_2": "77",
        "options_file": "victim",
    }
    harmless = {"pc_type": "lu", "ksp_rtol": "1e-11", "mat_mumps_icntl_14": "500"}
    put_together(
        path, header | {"patch_solver": "saddle", "petsc_options": acting | harmless}, records
    )
    with pytest.warns(soc.AccuracyWarning, match=r"ksp_view.*dropped.*petsc_options="):
        op = load()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trusting = load(petsc_options={"ksp_view": f"ascii:asked{comm.rank}"})
    p.k.x.array[:] *= 2
    assert op.update() == 9
    op.save(path)
    assert take_apart(path)[0]["petsc_options"] == harmless
    assert [file.name for file in path.parent.iterdir()] == ["op"]
    comm.barrier()
    trusting.update()
    assert (path.parent / f"asked{comm.rank}").exists()
