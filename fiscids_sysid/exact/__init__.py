"""Exact representations in SymPy: the paper's constructions, and small ones from any formula."""

from fiscids_sysid.exact import gallery
from fiscids_sysid.exact.algorithm import Construction, construct
from fiscids_sysid.exact.certificates.certificate import Certificate
from fiscids_sysid.exact.representation import Representation, from_expression, stack, trivial
from fiscids_sysid.exact.verification import Verification

__all__ = [
    "Certificate",
    "Construction",
    "Representation",
    "Verification",
    "construct",
    "from_expression",
    "gallery",
    "stack",
    "trivial",
]
