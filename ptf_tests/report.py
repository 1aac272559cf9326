"""From the outcome of each test to a table by row, and to JUnit XML."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

MANUAL = Path(__file__).resolve().parent.parent / "docs/behaviour.md"

Result = dict[str, Any]

_ELEMENTS = {"failed": "failure", "error": "error", "skipped": "skipped"}


def report(path: Path, only: list[str], target: str, junit: Path) -> None:
    results = [json.loads(line) for line in path.read_text("utf-8").splitlines()]
    results.sort(key=lambda result: result["module"])
    counts = Counter(result["outcome"] for result in results)
    total = f"{len(results)} tests on {target}: {_summary(counts) or 'none ran'}"
    print(table(results, only), total, f"JUnit XML is in {junit}", sep="\n", flush=True)
    ElementTree.ElementTree(as_junit(results, target)).write(junit, "utf-8", xml_declaration=True)


def _summary(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items()))


def table(results: list[Result], only: list[str]) -> str:
    """The manual says which rows there are, and their RFC sections."""
    manual = re.findall(r"(?m)^\| ([A-Z][0-9]+) \|.*\|([^|]*)\|$", MANUAL.read_text("utf-8"))
    width = max(len(section) for _, section in manual)
    lines = [f"{'Row':5}{'RFC':{width}}Result"]
    for row, section in manual:
        if row in only or not only:
            counts = Counter(result["outcome"] for result in results if row in result["rows"])
            if counts["failed"] or counts["error"]:
                verdict = "FAIL"
            else:
                verdict = "pass" if counts["passed"] else "skip" if counts else "not run"
            lines.append(f"{row:5}{section.strip():{width}}{verdict:5}{_summary(counts)}".rstrip())
    return "\n".join(lines)


def as_junit(results: list[Result], target: str) -> ElementTree.Element:
    counts = Counter(result["outcome"] for result in results)
    totals = {"failures": counts["failed"], "errors": counts["error"], "skipped": counts["skipped"]}
    suite = ElementTree.Element("testsuite", name=f"ptf-{target}", tests=str(len(results)))
    suite.attrib |= {name: str(count) for name, count in totals.items()}
    for result in results:
        names = {"classname": result["module"], "name": result["name"]}
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{result['seconds']:.3f}")
        properties = ElementTree.SubElement(case, "properties")
        ElementTree.SubElement(properties, "property", name="rows", value=" ".join(result["rows"]))
        if tag := _ELEMENTS.get(result["outcome"]):
            ElementTree.SubElement(case, tag).text = result["detail"]
    return suite
