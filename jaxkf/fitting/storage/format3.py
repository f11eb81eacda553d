"""Format 3: all of format 2, and the keys that `write` adds."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.rivals.results import Contest, Kind, Ranked, Rival, Trial, Untried
from jaxkf.fitting.storage import format2
from jaxkf.fitting.storage.values import Json
from jaxkf.fitting.terms.term import Reach
from jaxkf.fitting.uncertainty.marginal import Marginal
from jaxkf.fitting.watch import History, StageRun


def _write_concerns(concerns: tuple[Concern, ...]) -> list[dict[str, str]]:
    return [
        {
            "code": each.code,
            "severity": str(each.severity),
            "problem": each.problem,
            "advice": each.advice,
            "flags": each._flags,
        }
        for each in concerns
    ]


def _read_concerns(records: list[dict[str, str]]) -> tuple[Concern, ...]:
    return tuple(
        Concern(each["code"], Severity(each["severity"]), each["problem"], each["advice"], each["flags"])
        for each in records
    )


def _write_marginal(marginal: Marginal | None) -> dict | None:
    return marginal and {"log_likelihood": marginal.log_likelihood, "parameters": marginal.parameters}


def _read_marginal(record: dict | None) -> Marginal | None:
    return Marginal(record["log_likelihood"], record["parameters"]) if record else None


def _write_trial(trial: Trial) -> dict:
    def of_rival(rival: Rival) -> dict:
        names = {"kind": str(rival.kind), "parameter": rival.parameter, "name": rival.name}
        return names | {"lead": rival.lead, "leaves_curve": rival.leaves_curve}

    def of_contest(contest: Contest) -> dict:
        rivals = list(map(of_rival, contest.rivals))
        return {"parameter": contest.parameter, "curve": contest.curve, "labels": contest.labels, "rivals": rivals}

    return {
        "contests": list(map(of_contest, trial.contests)),
        "twins": trial.twins,
        "untried": str(trial.untried or ""),
    }


def _read_trial(record: dict) -> Trial:
    def as_rival(rival: dict) -> Rival:
        return Rival(Kind(rival["kind"]), rival["lead"], rival["parameter"], rival["name"], rival["leaves_curve"])

    def as_contest(contest: dict) -> Contest:
        rivals = tuple(map(as_rival, contest["rivals"]))
        return Contest(contest["parameter"], contest["curve"], contest["labels"], rivals)

    untried = Untried(record["untried"]) if record["untried"] else None
    return Trial(tuple(map(as_contest, record["contests"])), record["twins"], untried)


def _write_ranking(ranking: list[Ranked]) -> list[dict]:
    return [
        {"name": each.name, "weight": each.weight, "log_evidence": each.log_evidence, "noise": each.noise}
        for each in ranking
    ]


def _read_ranking(records: list[dict]) -> list[Ranked]:
    return [Ranked(each["name"], each["weight"], each["log_evidence"], each["noise"]) for each in records]


def write(findings: Findings, arrays: dict[str, np.ndarray]) -> Json:
    reach = findings._estimates.moments.reach
    added = {
        "concerns": _write_concerns(findings.concerns),
        "marginal": _write_marginal(findings._marginal),
        "trial": _write_trial(findings._trial),
        "ranking": _write_ranking(findings._ranking),
        "history": [each._asdict() for each in findings.history],
        "methods": np.array(findings._estimates.methods, str),
        "reach": reach and {"room": reach.room, "skew": reach.skew},
    }
    return format2.encoded(format2.content_of(findings) | added, arrays)


def read(node: Json, arrays: Mapping[str, np.ndarray]) -> Findings:
    content = format2.decoded(node, arrays)
    findings = format2.findings_of(content)
    reach = content["reach"] and Reach(content["reach"]["room"], content["reach"]["skew"])
    moments, methods = findings._estimates.moments._replace(reach=reach), tuple(map(str, content.get("methods", ())))
    estimates = dataclasses.replace(findings._estimates, moments=moments, methods=methods)
    return dataclasses.replace(
        findings,
        concerns=_read_concerns(content["concerns"]),
        history=History(StageRun(**each) for each in content.get("history", ())),
        _estimates=estimates,
        _marginal=_read_marginal(content["marginal"]),
        _trial=_read_trial(content["trial"]),
        _ranking=_read_ranking(content["ranking"]),
    )
