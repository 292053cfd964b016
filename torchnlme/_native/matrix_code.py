"""The loops behind `matrices`: the bodies of LLVM functions of three arrays of vectors, `%matrix`, `%x` and `%y`."""

from collections.abc import Callable

from .matrices import Matrix
from .vector import Writer

PARAMETERS = "ptr noalias %matrix, ptr noalias %x, ptr noalias %y"
_AT_ONCE = 8  # Sums that are kept in registers, so that none waits for its own last addition.


def _at(code: Writer, base: str, index: int | str) -> str:
    return code.emit(f"getelementptr {code.numbers}, ptr {base}, i64 {index}")


def _load(code: Writer, address: str) -> str:
    return code.emit(f"load {code.numbers}, ptr {address}")


def _over_columns(code: Writer, matrix: Matrix, count: int, body: Callable[..., list[str]]) -> list[str]:
    """Repeats `sums = body(column j, x[j], sums)`, from `count` zeros."""
    before, top, end = code.name(), code.name(), code.name()
    j, next_j, *sums = (f"%{code.name()}" for _ in range(count + 2))
    code.lines += [f"br label %{before}", f"{before}:", f"br label %{top}", f"{top}:"]
    code.lines.append(f"{j} = phi i64 [0, %{before}], [{next_j}, %{top}]")
    here = len(code.lines)
    column = _at(code, "%matrix", code.emit(f"mul i64 {j}, {matrix.across}"))
    results = body(column, _load(code, _at(code, "%x", j)), sums)
    code.lines[here:here] = [
        f"{old} = phi {code.numbers} [zeroinitializer, %{before}], [{new}, %{top}]" for old, new in zip(sums, results)
    ]
    code.lines.append(f"{next_j} = add i64 {j}, 1")
    more = code.emit(f"icmp slt i64 {next_j}, {matrix.columns}")
    code.lines += [f"br i1 {more}, label %{top}, label %{end}", f"{end}:"]
    return results


def _blocks(matrix: Matrix) -> list[range]:
    return [range(matrix.rows)[first : first + _AT_ONCE] for first in range(0, matrix.rows, _AT_ONCE)]


def times(code: Writer, matrix: Matrix) -> None:
    """y = matrix @ x."""
    for rows in _blocks(matrix):

        def add_column(column: str, x: str, sums: list[str], rows: range = rows) -> list[str]:
            entries = (_load(code, _at(code, column, row * matrix.down)) for row in rows)
            return [code.add(total, code.mul(entry, x)) for total, entry in zip(sums, entries)]

        for row, total in zip(rows, _over_columns(code, matrix, len(rows), add_column)):
            code.lines.append(f"store {code.numbers} {total}, ptr {_at(code, '%y', row)}")


def add_outer(code: Writer, matrix: Matrix) -> None:
    """matrix += y x'."""
    for rows in _blocks(matrix):
        ys = {row: _load(code, _at(code, "%y", row)) for row in rows}

        def add_to_column(column: str, x: str, _: list[str], ys: dict[int, str] = ys) -> list[str]:
            for row, y in ys.items():
                address = _at(code, column, row * matrix.down)
                total = code.add(_load(code, address), code.mul(y, x))
                code.lines.append(f"store {code.numbers} {total}, ptr {address}")
            return []

        _over_columns(code, matrix, 0, add_to_column)
