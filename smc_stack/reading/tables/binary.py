"""Workbooks and Parquet files."""

from collections.abc import Sequence
from io import BytesIO
from typing import TYPE_CHECKING
from warnings import catch_warnings

import numpy as np
import pandas as pd
from pyarrow import ArrowException

from smc_stack.errors import InputError, check_choice
from smc_stack.reading.tables.arrow import as_array, matches
from smc_stack.reading.tables.grid import Grid, check_width, grid_of
from smc_stack.reading.tables.text import ZIP, check_size

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

WORKBOOK = (ZIP, b"\xd0\xcf\x11\xe0")
"""The first bytes of a newer and of an older workbook."""
PARQUET = b"PAR1"


class SeveralSheetsError(InputError):
    """A workbook has more than one sheet of data, and none was chosen."""

    def __init__(self, sheets: list[str], left_out: Sequence[str]) -> None:
        super().__init__(f"Several sheets hold data: {', '.join(sheets)}. Choose one with --sheet.")
        self.sheets = sheets
        self.left_out = left_out


def read_sheets(content: bytes, only: str | None) -> dict[str, Grid]:
    """Return the grid of each of a workbook's sheets, or of only the one with this name."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(BytesIO(content))
        names = book.sheet_names
        if only is not None:
            check_choice("--sheet", only, names)
            names = [only]
        # Only the cells are needed. Newer versions ask for `load_merged_cells`, which older refuse.
        with catch_warnings(action="ignore", category=DeprecationWarning):
            sheets = list(map(book.get_sheet_by_name, names))
        check_size(sum(8 * sheet.total_height * sheet.total_width for sheet in sheets))
        return {sheet.name: _sheet_grid(sheet) for sheet in sheets}
    except CalamineError as error:
        raise InputError(
            f"It is not a readable workbook ({error}). Save it again, or export it as CSV."
        ) from None


def _sheet_grid(sheet: "CalamineSheet") -> Grid:
    rows = filter(None, sheet.to_python(skip_empty_area=False))
    cells = [[str(cell).removesuffix(".0") for cell in row] for row in rows] or [[""]]
    columns = list(map(as_array, zip(*cells, strict=True)))
    return grid_of(columns, np.full(len(cells), len(columns)), None, f"sheet {sheet.name!r}")


def sheet_of_data(sheets: dict[str, Grid]) -> tuple[Grid, list[str]]:
    """Return a workbook's only sheet of data, and a phrase for each small one that has digits."""
    sizes = {
        name: np.any([matches(column, r"\d") for column in grid.columns], axis=0).sum()
        for name, grid in sheets.items()
    }
    enough = min(10, max(sizes.values()))
    large = [name for name in sheets if sizes[name] >= enough]
    left_out = [f"the sheet {name!r}" for name in sheets if 0 < sizes[name] < enough]
    if enough and len(large) > 1:
        raise SeveralSheetsError(large, left_out)
    return sheets[large[0]], left_out


def read_parquet(content: bytes) -> pd.DataFrame:
    """Return a Parquet file with any index as columns, after checking its size."""
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(BytesIO(content))
        metadata = file.metadata
        check_width(metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups))
        check_size(8 * metadata.num_rows * metadata.num_columns)
        frame = file.read().to_pandas()
    except (ArrowException, OSError) as error:
        raise InputError(
            f"It is a damaged or truncated Parquet file ({error}). Get it again."
        ) from None
    only_counts_rows = frame.index.names == [None] and frame.index.dtype.kind == "i"
    return frame.reset_index(drop=only_counts_rows)
