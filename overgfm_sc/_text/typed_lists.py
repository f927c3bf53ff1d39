"""Read gene sets as people type them, such as "B cells: CD79A, MS4A1".

A list may go on below its name, as in YAML. Garnett's marker files, which give each name as ">B cells", are
read too.
"""

import re
from collections.abc import Container

from .genes import share_known
from .marker_tables import Pairs

#: What separates a name from its genes: a colon, an equals sign, or a dash between spaces.
_DELIMITER = re.compile(r"\s*[:=]\s*|\s[-\u2013\u2014]\s")
#: Below a set's name, these labels start no new set. What follows an "unwanted" one is not the set's genes.
_SUBHEADING = re.compile(
    r"pos(?:itive)?|expressed|markers|genes|(?P<unwanted>neg(?:ative)?|not expressed|references?)",
    re.IGNORECASE,
)


def by_typed_lines(lines: list[str], known: Container[str]) -> Pairs | None:
    """Return the sets that the lines list, or None if the lines look like a table."""
    pairs: list[tuple[str, str]] = []
    name = None
    is_wanted = True
    for line in lines:
        text = line.strip('"').lstrip("-*• ")
        if text.startswith(">"):
            name = text[1:].strip()
            genes = ""
            is_wanted = True
        else:
            label, genes = _split_label(text, known, allow_tab=name is not None)
            if label is not None:
                subheading = _SUBHEADING.fullmatch(label)
                if subheading and name is not None:
                    is_wanted = not subheading["unwanted"]
                else:
                    name = label
                    is_wanted = True
        if name is not None and is_wanted:
            pairs.append((name, genes))

    # A table can have a colon too, in its title or within a name. The first gives one set for many lines.
    # After the second comes the rest of that name, and no gene.
    n_sets = len({name for name, _ in pairs})
    if n_sets < 2 and len(lines) > 2:
        return None
    if not any(_starts_with_gene(genes, known) for _, genes in pairs):
        return None
    return list(pairs)


def _split_label(line: str, known: Container[str], *, allow_tab: bool) -> tuple[str | None, str]:
    """Return a line's label, or None if it has none, and the text after the label.

    With `allow_tab`, the first tab ends the label of a line that has no other delimiter.
    """
    delimiters = list(_DELIMITER.finditer(line))
    if not delimiters and allow_tab:
        delimiters = list(re.finditer("\t", line))[:1]
    if not delimiters:
        return None, line
    # The name may hold a delimiter too, as in "B - naive: CD19", so the first before a gene is preferred.
    delimiter = delimiters[0]
    for candidate in delimiters:
        if _starts_with_gene(line[candidate.end() :], known):
            delimiter = candidate
            break
    label = line[: delimiter.start()].strip("*\"' ")
    genes = line[delimiter.end() :].rstrip(".")
    return label, genes


def _starts_with_gene(text: str, known: Container[str]) -> bool:
    first_item = re.split("[,;:=\t]", text)[0]
    return share_known([first_item], known) > 0
