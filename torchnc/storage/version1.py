"""The reader of format version 1, which listed the objects of release 213c3af by their classes' names.

It is frozen. It turns plain data into the records of version 2, and imports nothing that could change.
"""

import re
from typing import Any

_SAME_FIELDS = {
    "Choice": "choice",
    "Column": "column",
    "Layout": "layout",
    "Step": "step",
    "Comparison": "comparison",
    "Roles": "roles",
    "Recipe": "recipe",
    "Reading": "reading",
    "Condition": "condition",
    "Derived": "derived",
    "Proxies": "strength",
    "Direction": "direction",
    "Term": "term",
    "Tuning": "tuning",
    "Accuracy": "accuracy",
    "Design": "design",
    "Features": "features",
    "Gaussian": "kernel.gaussian",
    "Indicator": "kernel.indicator",
    "Dot": "kernel.dot",
    "Matern": "kernel.matern",
    "Product": "kernel.product",
    "Ones": "function.ones",
    "Linear": "function.linear",
    "Equals": "function.equals",
    "Levels": "function.levels",
    "Interaction": "function.interaction",
    "Sections": "function.sections",
    "Lookup": "function.lookup",
    "Stack": "function.stack",
    "Expansion": "function.sum",
    "Weighted": "summand",
    "Fourier": "function.fourier",
}
_SOLVERS = {"Cholesky": "cholesky", "Nystrom": "nystrom", "RandomFeatures": "random_features", "CG": "cg"}
_REARRANGED = ("Study", "Table", "Stages", "Samples", "Fit", "Plan", "Model", "RoleKernels")
_RECOMPUTED = ("Rows", "Ridge", "Sums", "PrimalSystem", "DenseSystem", "IterativeSystem")
# Version 1 kept its notes and warnings as text. These are the places where they quote counts of rows.
_COUNT = r"\d(?:[\d,]*\d)?"
_QUOTED = re.compile(
    rf"(?P<kept>(?<=is missing in ){_COUNT} rows?)|(?P<doses>(?<=and has )\d+ values: .*? rows?\))(?=\.)"
    rf"|(?P<share> \(\d+%\))(?=: )|(?<![\d.,])(?P<rows>{_COUNT}) rows?\b"
    rf"|(?<=removed ){_COUNT}(?= of )|(?<=['\"] \(){_COUNT}(?=\))"
)
_INSTEAD = {"kept": "some rows", "doses": "only a few values", "share": ""}


def upgrade(document: dict[str, Any]) -> list[dict[str, Any]]:
    """The records of the study in a `study.json` of version 1. Its arrays keep their numbers."""
    reader = _Reader(document["nodes"])
    reader.study({"node": len(document["nodes"]) - 1})
    return reader.records


class _Reader:
    def __init__(self, nodes: list[dict[str, Any]]) -> None:
        self.nodes = dict(enumerate(nodes))
        self.records: list[dict[str, Any]] = []
        self.places: dict[int, int] = {}
        for node in nodes:
            if node["class"] not in (*_SAME_FIELDS, *_SOLVERS, *_REARRANGED, *_RECOMPUTED):
                raise ValueError(f"version 1 has no class {node['class']!r}")

    def study(self, link: dict[str, int]) -> int:
        study = self.fields(link, "Study")
        stages = self.fields(study["stages"], "Stages")
        table = self.fields(study["table"], "Table")
        samples = self.fields(stages["samples"], "Samples")
        system = stages["system"]
        if self.nodes[system["node"]]["class"] != "PrimalSystem":
            system = self.fields(system, "DenseSystem", "IterativeSystem")["primal"]
        first = stages["first"] and self.stage(stages["first"], stages["first_tuning"])
        bridge = {
            "plan": self.plan(stages["plan"]),
            "solver": self.plain(stages["solver"]),
            "first": first,
            "second": self.stage(stages["bridge"], stages["tuning"]),
            "design": self.plain(self.fields(system, "PrimalSystem")["design"]),
        }
        table["kept_rows"] = table.pop("n_rows")
        said = {key: list(map(self.sentence, self.plain(table.pop(key)))) for key in ("notes", "warnings")}
        return self.add(
            "study",
            {"choice": study["choice"], "requested_solver": study["requested_solver"]},
            table=self.add("table", table, **said),
            bridge=self.add("bridge", {}, **bridge),
            divided=samples["first"] != samples["second"],
            two_tables=samples["two_tables"],
        )

    def sentence(self, text: str) -> int:
        parts: list[str | int] = []
        start = 0
        for found in _QUOTED.finditer(text):
            counts = [int(x.replace(",", "")) for x in re.findall(rf"(?<=\(){_COUNT}(?= row)", found[0])]
            if found.lastgroup in _INSTEAD:
                part = self.add(
                    "part.detail", {}, text=found[0], instead=_INSTEAD[found.lastgroup], counts=counts
                )
            else:
                count = int((found["rows"] or found[0]).replace(",", ""))
                part = self.add("part.tally", {}, count=count, noun="row" if found["rows"] else "")
            parts += [text[start : found.start()], part]
            start = found.end()
        return self.add("sentence", {}, parts=[*parts, text[start:]])

    def stage(self, fit: dict[str, int], tuning: dict[str, int]) -> int:
        return self.add("stage", self.fields(fit, "Fit") | {"tuning": tuning})

    def plan(self, link: dict[str, int]) -> int:
        plan = self.fields(link, "Plan")
        model = self.fields(plan.pop("model"), "Model")
        kernels = self.fields(plan.pop("kernels"), "RoleKernels")
        family = {"name": model.pop("name"), "revision": 1, "settings": {}}
        specification = self.add("specification", model | {"layout": plan.pop("layout")}, model=family)
        roles = {key: kernels[key] for key in ("distances", "lengthscales")} | {"custom": model["kernels"]}
        plan["strength"] = plan.pop("proxies")
        return self.add("plan", plan, specification=specification, kernels=self.add("role_kernels", roles))

    def fields(self, link: dict[str, int], *classes: str) -> dict[str, Any]:
        node = self.nodes[link["node"]]
        if node["class"] not in classes:
            raise ValueError(f"a {node['class']} stands where version 1 has a {classes[0]}")
        return dict(node["fields"])

    def add(self, kind: str, old: dict[str, Any], **ready: Any) -> int:
        content = {key: self.plain(value) for key, value in old.items()}
        self.records.append({"kind": kind, **content, **ready})
        return len(self.records) - 1

    def plain(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.plain(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag == "dict":
            return {key: self.plain(item) for key, item in content}
        if tag in ("list", "array", "precision"):
            return self.plain(content)
        node = self.nodes[value["node"]]
        if node["class"] in _SOLVERS:
            return {"name": _SOLVERS[node["class"]], "settings": node["fields"]}
        if content not in self.places:
            self.places[content] = self.add(_SAME_FIELDS[node["class"]], node["fields"])
        return self.places[content]
