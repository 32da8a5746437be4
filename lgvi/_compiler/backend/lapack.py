"""Emits the LLVM routines that call LAPACK for an inverse or a symmetric eigendecomposition.

Each serves one lane. It copies that lane's matrix to contiguous memory, and the result back.

SciPy's LAPACK has integers of 32 bits, or from version 1.18 of 64 if it was built so. One code
suits both: each integer is given 64 bits and starts with its upper half zero, and on a
little-endian processor a routine of 32 bits then uses the lower half.
"""

from ..eigen import lower_triangle
from ..libraries import GETRF, GETRI, SYEVD

_Strided = tuple[str, int]  # a pointer's name, and the stride of its entries
_BLOCK = 32  # columns of dgetri's workspace


def _declaration(name: str, arguments: int) -> str:
    return f"declare void @{name}({', '.join(['ptr'] * arguments)}) nounwind"


def scratch_size(order: int) -> int:
    """Return the number of doubles of scratch memory that the inverse needs."""
    return order * (order + _BLOCK + 1)


def inverse_routine(n: int, lanes: int) -> list[str]:
    """Return the declarations and the IR of `void inverse<n>(matrix, inverse, scratch)`.

    It uses LU with partial pivoting. A singular matrix gives NaN.
    """

    def copy(name: str, before: str, source: _Strided, target: _Strided, factor: str) -> str:
        return f"""
            br label %{name}
            {name}:
            %{name}.i = phi i64 [0, %{before}], [%{name}.next, %{name}]
            %{name}.from = getelementptr [{source[1]} x double], ptr %{source[0]}, i64 %{name}.i
            %{name}.to = getelementptr [{target[1]} x double], ptr %{target[0]}, i64 %{name}.i
            %{name}.x = load double, ptr %{name}.from
            %{name}.y = fmul double %{name}.x, {factor}
            store double %{name}.y, ptr %{name}.to
            %{name}.next = add i64 %{name}.i, 1
            %{name}.done = icmp eq i64 %{name}.next, {n * n}
            br i1 %{name}.done, label %{name}.end, label %{name}
            {name}.end:"""

    routine = f"""define internal void @inverse{n}(ptr %matrix, ptr %inverse, ptr %a) #0 {{
        entry:
        %n = alloca i64
        %room = alloca i64
        %info = alloca i64
        store i64 {n}, ptr %n
        store i64 {n * _BLOCK}, ptr %room
        store i64 0, ptr %info
        %pivots = getelementptr double, ptr %a, i64 {n * n}
        %work = getelementptr double, ptr %pivots, i64 {n}
        {copy("in", "entry", ("matrix", lanes), ("a", 1), "1.0")}
        call void @{GETRF}(ptr %n, ptr %n, ptr %a, ptr %n, ptr %pivots, ptr %info)
        call void @{GETRI}(ptr %n, ptr %a, ptr %n, ptr %pivots, ptr %work, ptr %room, ptr %info)
        %code = load i64, ptr %info
        %solved = icmp eq i64 %code, 0
        %factor = select i1 %solved, double 1.0, double 0x7ff8000000000000
        {copy("out", "in.end", ("a", 1), ("inverse", lanes), "%factor")}
        ret void
        }}"""
    return [_declaration(GETRF, 6), _declaration(GETRI, 7), routine]


def eigh_routine(op: str, n: int, lanes: int) -> list[str]:
    """Return the declaration and the IR of `void <op><n>(table, entries)`."""
    sizes = {"n": n, "doubles": 1 + 6 * n + 2 * n * n, "integers": 3 + 5 * n, "info": 0}
    lines = [f"define internal void @{op}{n}(ptr %table, ptr %entries) #0 {{"]
    for name, value in sizes.items():
        lines += [f"%{name} = alloca i64", f"store i64 {value}, ptr %{name}"]
    for name, letter in {"job": "V", "side": "L" if op == "eigh" else "U"}.items():
        lines += [f"%{name} = alloca i8", f"store i8 {ord(letter)}, ptr %{name}"]
    lines += [
        f"%w = alloca [{n + n * n} x double]",
        f"%a = getelementptr double, ptr %w, i64 {n}",
        f"%work = alloca [{sizes['doubles']} x double]",
        f"%iwork = alloca [{sizes['integers']} x i64]",
    ]

    def move(source: str, i: int, target: str, j: int) -> None:
        name = f"%v{len(lines)}"
        lines.append(f"{name}.from = getelementptr double, ptr %{source}, i64 {i}")
        lines.append(f"{name}.to = getelementptr double, ptr %{target}, i64 {j}")
        lines.append(f"{name} = load double, ptr {name}.from")
        lines.append(f"store double {name}, ptr {name}.to")

    for k, (i, j) in enumerate(lower_triangle(n)):
        move("table", k * lanes, "a", i + n * j if op == "eigh" else j + n * i)
    arguments = ("job", "side", "n", "a", "n", "w", "work", "doubles", "iwork", "integers", "info")
    lines.append(f"call void @{SYEVD}({', '.join(f'ptr %{name}' for name in arguments)})")
    for k in range(n + n * n):
        move("w", k, "entries", k * lanes)
    return [_declaration(SYEVD, 11), "\n".join([*lines, "ret void", "}"])]
