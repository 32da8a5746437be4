"""Emits the LLVM IR that inverts a matrix by LAPACK's LU with partial pivoting."""

from ..libraries import GETRF, GETRI

_BLOCK = 32  # columns of workspace

DECLARATIONS = (
    f"declare void @{GETRF}({', '.join(['ptr'] * 6)}) nounwind",
    f"declare void @{GETRI}({', '.join(['ptr'] * 7)}) nounwind",
)


def scratch_size(order: int) -> int:
    """Return the number of doubles of scratch memory that the routine needs."""
    return order * (order + _BLOCK + 1)


def emit_routine(n: int, lanes: int) -> str:
    """Return the IR of `void inverse<n>(ptr matrix, ptr inverse, ptr scratch)`, for one lane.

    A singular matrix gives NaN.
    """

    def copy(
        name: str, before: str, source: tuple[str, int], target: tuple[str, int], factor: str
    ) -> str:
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

    return f"""define internal void @inverse{n}(ptr %matrix, ptr %inverse, ptr %a) #0 {{
        entry:
        %n = alloca i32
        %room = alloca i32
        %info = alloca i32
        store i32 {n}, ptr %n
        store i32 {n * _BLOCK}, ptr %room
        %pivots = getelementptr double, ptr %a, i64 {n * n}
        %work = getelementptr double, ptr %pivots, i64 {n}
        {copy("in", "entry", ("matrix", lanes), ("a", 1), "1.0")}
        call void @{GETRF}(ptr %n, ptr %n, ptr %a, ptr %n, ptr %pivots, ptr %info)
        call void @{GETRI}(ptr %n, ptr %a, ptr %n, ptr %pivots, ptr %work, ptr %room, ptr %info)
        %code = load i32, ptr %info
        %solved = icmp eq i32 %code, 0
        %factor = select i1 %solved, double 1.0, double 0x7ff8000000000000
        {copy("out", "in.end", ("a", 1), ("inverse", lanes), "%factor")}
        ret void
        }}"""
