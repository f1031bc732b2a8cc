"""How a notebook is shown as a page."""

import html
import json
import re


def _plain(markdown: str) -> str:
    return " ".join(re.sub(r"\]\([^)]*\)|[#*`\[$\\]", "", markdown).split())


def _with_alt(cell: dict, context: str) -> list[dict]:
    """A cell for each figure, since a cell has one alternative text. That is the figure's own, or the text above it."""
    cells = [cell | {"outputs": []}]
    for output in cell["outputs"]:
        if "image/png" in output.get("data", {}):
            if "mystnb" in cells[-1]["metadata"]:
                cells.append(
                    cell
                    | {
                        "id": f"{cell['id']}-{len(cells)}",
                        "outputs": [],
                        "metadata": {"tags": ["remove-input"]},
                    }
                )
            alt = output["metadata"].get("alt") or f"Figure: {_plain(context)[:300]}"
            cells[-1]["metadata"] = cells[-1]["metadata"] | {"mystnb": {"image": {"alt": alt}}}
        cells[-1]["outputs"].append(output)
    return cells


def _as_report(cells: list[dict]) -> list[dict]:
    """A study shows its results. Its code is folded, and the title that it printed heads the page."""
    first = next(number for number, cell in enumerate(cells) if cell.get("outputs"))
    title = re.search("<h1>(.*)</h1>", "".join(cells[first]["outputs"].pop(0)["data"]["text/html"]))[1]
    for number, cell in enumerate(cells[first:]):
        cell["metadata"] = {"tags": ["hide-input" if number else "remove-input"]}
    return [
        {"cell_type": "markdown", "id": "title", "metadata": {}, "source": f"# {html.unescape(title)}"},
        *cells[first:],
    ]


def as_page(source: str, name: str) -> str:
    """Without nbdev's `#|` lines, and the cells that are hidden or hold nothing else."""
    notebook, shown, context = json.loads(source), [], ""
    for cell in _as_report(notebook["cells"]) if name.endswith("/report") else notebook["cells"]:
        text = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            context = text.strip().split("\n\n")[-1]
            # On the site, the pages of nbs/ are at the top, beside reports/.
            linked = text.replace("../reports/", "reports/").replace("../../nbs/", "../../")
            shown.append(cell | {"source": linked})
        elif (code := re.sub(r"^# ?\|.*\n?", "", text, flags=re.M)).strip() and not re.match(
            r"# ?\| hide", text
        ):
            shown += _with_alt(cell | {"source": code}, context)
    return json.dumps(notebook | {"cells": shown})
