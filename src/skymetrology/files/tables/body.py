"""The rows below a header: which of them hold data, and whether they fit the header."""

import re

from skymetrology.files.tables.accounts import Account
from skymetrology.files.tables.header import Sheet, is_numeric
from skymetrology.files.tables.headings import is_remark
from skymetrology.files.tables.readings import Row
from skymetrology.files.tables.values import BLANKS

# Rows of a table, each with its line number in the file.
Body = list[tuple[int, Row]]
# A row that starts with one of these words sums up the others.
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|suma|somme|gesamt|mean|average|mittelwert):?", re.IGNORECASE
)


def cells_at(body: Body, index: int) -> list[str]:
    """Return the cells of the column at this index. A row that is too short gives an empty one."""
    return [row[index] if index < len(row) else "" for _, row in body]


def data_rows(sheet: Sheet, account: Account) -> Body:
    """Return a sheet's rows without empty ones, comments, repeated headers and totals."""
    comment_mark = _comment_mark(sheet)
    body: Body = []
    for line, row in enumerate(sheet.rows, sheet.first_line):
        # Dashes alone draw a rule, or stand for no unit.
        first_filled = next((cell for cell in row if cell.strip("-–")), "")
        if not first_filled:
            continue
        # Directly below the header and without numbers, "Average" is a logger's remark instead.
        if _SUMMARY.fullmatch(first_filled) and (body or any(map(is_numeric, row))):
            account.warn(
                f"the row '{first_filled}' was left out as a summary of the others.",
                line,
                code="table-summary-row",
                outcome="note",
            )
            continue
        is_comment = row[0] == "#" or row[0].startswith(comment_mark)
        if not is_comment and row != sheet.headings:
            body.append((line, row))
    return body


def _comment_mark(sheet: Sheet) -> str:
    """Return what starts a comment below the header.

    An id may be written as #12, so usually a comment must start with "# ". Where the header is
    itself a comment or is absent, "#" is enough, unless every row starts with it.
    """
    uses_comments = sheet.headings[0].startswith("#") or not sheet.has_header
    if uses_comments and any(row and row[0][:1] not in ("", "#") for row in sheet.rows):
        return "#"
    return "# "


def take_remarks(body: Body, indices: list[int]) -> Body:
    """Remove and return the first rows if they describe columns, as a row of units does.

    Only the columns at ``indices`` are looked at. They should be those of numbers and times.
    """
    remarks = []
    while body:
        _, row = body[0]
        cells = [row[index] for index in indices if index < len(row)]
        filled = [cell for cell in cells if cell.lower() not in BLANKS]
        if not any(map(is_remark, filled)) or any(map(is_numeric, filled)):
            break
        remarks.append(body.pop(0))
    return remarks


def row_problems(sheet: Sheet, body: Body, forgiving: bool) -> list[str]:
    """Return a problem for each row whose fields may have slipped under the wrong headings.

    If ``forgiving``, a row may have any number of fields.
    """
    separator = sheet.separator
    width = len(sheet.headings)
    # In a list without a header that is separated by spaces, the last fields are optional.
    allows_any_width = forgiving or (separator == " " and not sheet.has_header)

    problems = []
    for line, row in body:
        if not allows_any_width and any(row[width:]):
            problems.append(
                f"line {line}: {len(row)} fields under {width} headings. "
                "Quote any field that holds the separator"
            )
        elif not allows_any_width and separator == " " and sum(map(bool, row)) < width:
            problems.append(
                f"line {line}: a field is missing, and spaces do not show which. "
                "Separate the fields with commas"
            )
        elif separator and "\n" in "".join(row) and _has_swallowed_row(row, separator, width):
            problems.append(
                f"line {line}: a quoted field runs on over the next rows. Close its quote"
            )
    return problems


def _has_swallowed_row(row: Row, separator: str, width: int) -> bool:
    """Return whether a cell holds a whole row's separators after a line break."""
    separators_in_row = max(width - 1, 1)
    after_line_breaks = (cell.partition("\n")[2] for cell in row)
    return any(text.count(separator) >= separators_in_row for text in after_line_breaks)
