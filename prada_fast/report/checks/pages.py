"""Puts a validation, a comparison or both on one page."""

import os
from collections.abc import Mapping

from prada_fast.interpret.checking.comparing import Differences
from prada_fast.interpret.checking.validating import Findings
from prada_fast.report import html
from prada_fast.report.checks.comparison import comparison_blocks
from prada_fast.report.checks.validation import validation_blocks


def write_checks(
    path: str | os.PathLike[str],
    findings: Findings | None,
    differences: Differences | None,
    title: str | None,
    labels: Mapping[str, str] | None,
) -> None:
    labels, blocks, heading = dict(labels or {}), list[str](), ""
    if differences:
        blocks += comparison_blocks(differences, labels)
        target = differences.new.model.encoder.target.name
        heading = f"Two models of {labels.get(target, target)}"
    if findings:
        blocks[:0] = validation_blocks(findings, labels)
        target = findings.model.encoder.target.name
        heading = f"A model of {labels.get(target, target)} on new rows"
    html.write_page(path, title or heading, blocks)
