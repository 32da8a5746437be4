"""Differential testing of the native compiler against JAX, on random programs.

For a longer search: LGVI_TEST_PROGRAMS=20000 pytest -n0 -s tests/compiler/test_random_programs.py
"""

import collections
import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from jax import lax
from operation_catalog import OPERATIONS, Operation
from random_programs import (
    PROGRAMS,
    Data,
    convert,
    interpret,
    operands_of,
    reads,
    trace,
    types_of,
    vector,
)

from lgvi import _compiler
from lgvi._compiler.frontend.primitives import integers

COUNT = int(os.environ.get("LGVI_TEST_PROGRAMS", 100))
CONTROL_FLOW = Operation(None, "iuf", "sum")


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("LGVI_CACHE_DIR", "")


def run_natively(program):
    """Return each line's value in each lane. Integers go in and out as the bits of doubles."""
    inputs, dtypes, size = [], [], program.size

    def read(operand, values, constants):
        if not isinstance(operand, Data):
            return values[-1 - operand]
        if operand.is_constant:
            # Through a primitive, or JAX may convert it by NumPy's rules as it traces.
            return lax.rev(vector(operand, size, 0)[::-1], [0])
        part = constants[size * len(inputs) :][:size]
        inputs.append(operand)
        return lax.bitcast_convert_type(part, vector(operand, size, 0).dtype)

    def body(constants, carry):
        values = []
        for number, line in enumerate(program.lines):
            operands = [
                lax.convert_element_type(read(x, values, constants) if used else np.zeros(size), to)
                for x, to, used in zip(
                    operands_of(line, number), types_of(line), reads(line.action), strict=True
                )
            ]
            with _compiler.propagate_nans() if program.keeps_nans else contextlib.nullcontext():
                values.append(trace(line.action, *operands))
        dtypes.extend(value.dtype for value in values)
        words = [
            x if x.dtype.kind == "f" else lax.bitcast_convert_type(x.astype(int), float)
            for x in values
        ]
        return carry, jnp.concatenate(words, dtype=float), jnp.array(False)

    room = 3 * size * len(program.lines)
    loop = _compiler.CompiledLoop(jax.make_jaxpr(body)(np.zeros(room), np.zeros(1)), program.lanes)
    calls = [
        _compiler.LoopCall(
            np.resize([vector(x, size, lane).view(float) for x in inputs], room), np.zeros(1)
        )
        for lane in range(program.lanes)
    ]
    return [
        [
            (row if dtype.kind == "f" else row.view(int)).astype(dtype)
            for row, dtype in zip(outcome.rows.reshape(-1, size).copy(), dtypes, strict=True)
        ]
        for outcome in loop(calls, 1)
    ]


def sizes(*arrays):
    """Return the absolute values of the finite floats other than zero."""
    floats = np.concatenate([[], *(abs(x) for x in arrays if x.dtype.kind == "f")])
    return floats[np.isfinite(floats) & (floats > 0)]


def is_comparable(operation, operands, results, keeps_nans):
    """Return False where a difference is intended, or where JAX defines no result."""
    expected, actual = results
    for x in (*operands, *results):
        if x.dtype.kind == "f" and (sizes(x) < 4 * np.finfo(x.dtype).tiny).any():
            return False  # XLA flushes subnormal numbers to zero
    if operation.rounding == "none" or expected.dtype.kind != "f":
        return True
    limit = float(np.finfo(expected.dtype).max) ** 0.3
    if any((sizes(*operands) > limit) | (sizes(*operands) < 1 / limit)):
        return False  # whether it overflows on the way depends on the order of operations
    absorbed = (np.isnan(expected) & ~np.isnan(actual)).any()
    return keeps_nans or not (absorbed and any((x == 0).any() for x in operands[:2]))


def compare(operation, operands, expected, actual):
    """Assert agreement, and return the natively rounded value for later lines, or None."""
    assert actual.dtype == expected.dtype
    if operation.rounding == "none" or expected.dtype.kind != "f":
        np.testing.assert_array_equal(actual, expected)
        return expected
    # XLA computes 2**x as exp(x·log 2), whose error grows with x. Ours is exact.
    growth = max([300, *sizes(*operands)]) if operation is OPERATIONS["exp2"] else 300
    error = min(growth, 1100) * np.finfo(expected.dtype).eps
    scale = (
        max([1, *sizes(*operands)]) ** 2 * expected.size / 9 if operation.rounding == "sum" else 0
    )
    np.testing.assert_allclose(actual, expected, rtol=error, atol=error * scale)
    has_no_sign = (actual == 0) & ((expected != 0) | (not operation.signs))
    return None if has_no_sign.any() else np.where(actual == 0, expected, actual)


def check(program, counts):
    size = program.size
    counts.update(["programs", f"programs of size {size}"])
    try:
        with np.errstate(all="ignore"):
            lanes = run_natively(program)
    except _compiler.UnsupportedError as error:
        assert any(f"'{name}'" in str(error) for name in ("nextafter", "eigh"))
        counts["fell back"] += 1
        return
    for lane, results in enumerate(lanes):
        values = []
        for number, (line, actual) in enumerate(zip(program.lines, results, strict=True)):
            sources = [
                np.zeros(size)
                if not used
                else vector(x, size, lane)
                if isinstance(x, Data)
                else values[-1 - x]
                for x, used in zip(operands_of(line, number), reads(line.action), strict=True)
            ]
            values.append(None)
            counts["lines"] += 1
            if any(x is None for x in sources):
                continue
            operands = [np.asarray(convert(*x)) for x in zip(sources, types_of(line), strict=True)]
            operation = OPERATIONS[line.action] if isinstance(line.action, str) else CONTROL_FLOW
            expected = interpret(line.action, *operands)
            read = [x for x, used in zip(operands, reads(line.action), strict=True) if used]
            if is_comparable(operation, read, (expected, actual), program.keeps_nans):
                values[-1] = compare(operation, read, expected, actual)
                counts["lines compared"] += 1


def test_random_programs_agree_with_jax():
    counts = collections.Counter()
    settings(max_examples=COUNT)(given(PROGRAMS)(lambda program: check(program, counts)))()
    print(dict(counts))
    assert counts["programs of size 361"] > 0.2 * counts["programs"]
    assert counts["fell back"] < 0.2 * counts["programs"]
    assert counts["lines compared"] > 0.7 * counts["lines"]


@pytest.mark.slow
def test_an_injected_bug_is_found_and_shrunk(monkeypatch):
    monkeypatch.setattr(integers.IntegerType, "wrap", lambda self, x: x)
    failed = []

    @settings(max_examples=500, report_multiple_bugs=False)
    @given(PROGRAMS)
    def search(program):
        failed[:] = [program]
        check(program, collections.Counter())

    with pytest.raises(AssertionError, match=r"(?i)not equal"):
        search()
    assert len(failed[0].lines) == 2
