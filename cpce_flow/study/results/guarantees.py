"""Says where a study's designs are not the random ones that its guarantees assume."""

from collections.abc import Sequence

from cpce_flow.conformal.predictor import NONE
from cpce_flow.errors import listed
from cpce_flow.study.definition.case import REFERENCE, Case
from cpce_flow.study.results.store import Store
from cpce_flow.study.results.summary import Row

_DESIGNS = {"lhs": "Latin hypercube", "sobol": "Sobol'"}


def design_name(case: Case) -> str:
    return _DESIGNS.get(case.design, case.design)


def is_unproved(case: Case, row: Row) -> bool:
    """Whether the row shows a guarantee that the design of its case does not carry.

    The reference calibrates on independent points of its own, so its guarantee holds on any design.
    """
    return case.design != "random" and row.method != REFERENCE and row.guarantee not in ("", NONE)


def design_caveat(store: Store, rows: Sequence[Row]) -> str:
    """What must be said wherever the guarantees of these rows are shown. It may be nothing."""
    cases = {row.case: store[row.case].case for row in rows}
    affected = {row.case: cases[row.case] for row in rows if is_unproved(cases[row.case], row)}
    if not affected:
        return ""
    designs = " and ".join(dict.fromkeys(map(design_name, affected.values())))
    is_mixed = any(case.design == "random" for case in cases.values())
    where = listed(list(affected), most=10) if is_mixed else "this study"
    has_reference = any(REFERENCE in case.methods for case in affected.values())
    return (
        f"The guarantees assume random designs, and are not proved for the {designs} designs of "
        f"{where}." + f" That of {REFERENCE} holds on any design." * has_reference
    )
