"""From a benchmark's arguments to its jobs, with everything checked before any of them runs."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from itertools import product
from numbers import Real
from typing import Any

from delaypower.baselines.classical.by_name import classical_kinds
from delaypower.baselines.solving.comparators import comparator_of, why_unsolved
from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.objective import Objective, objective_for
from delaypower.envs.model.system import System, as_system
from delaypower.envs.scenarios import read, spelled_out
from delaypower.eval.goals import goal_for
from delaypower.eval.records.jobs import OPTIMUM, REFERENCES, Job
from delaypower.train.agents.loading import AGENT_STEPS, PARAMETERS, pack_agent, split_label
from delaypower.train.algorithms import ALGORITHMS, check_can_learn
from delaypower.train.settings import (
    MOST_STEPS,
    SettingsLike,
    changes_for,
    note_idle_settings,
    note_missed_learners,
    read_changes,
    settings_for,
    takes_settings,
)

MOST_JOBS = 100_000


def plan_jobs(
    scenarios: Any,
    algos: Any,
    agents: Any,
    lams: Any,
    seeds: Any,
    steps: int | None,
    settings: SettingsLike,
    max_delay: Any = None,
    max_loss: Any = None,
) -> list[Job]:
    """`lams` is None for the default, or under a bound."""
    links, is_bounded = _named_links(scenarios), max_delay is not None or max_loss is not None
    if is_bounded and lams is not None:
        raise InputError("lams and a bound: give one objective only")
    lams = [None] if lams is None else list(dict.fromkeys(number("lams", lam) for lam in _listed(lams)))
    if isinstance(seeds, str):
        seeds = _seeds_in(seeds)
    if isinstance(seeds, Real):
        seeds = range(whole("seeds", seeds, least=1, most=MOST_JOBS))
    seeds = list(dict.fromkeys(whole("seeds", seed, most=2**32 - 1) for seed in _listed(seeds)))
    for name, values in (("scenarios", links), ("lams", lams), ("seeds", seeds)):
        if not values:
            raise InputError(f"{name}: give at least one")
    steps = None if steps is None else whole("steps", steps, least=1, most=MOST_STEPS)
    if isinstance(algos, Mapping) and any(isinstance(each, Mapping) and each for each in algos.values()):
        raise InputError("algos: give their names alone, and the changes to each as settings=")
    named = list(dict.fromkeys(_listed(algos)))
    algos = [algo for algo in named if algo not in REFERENCES]
    for algo in algos:  # so that a wrong name or setting is refused before any solving
        _recipe(algo, Objective("cost"), steps, settings)
    packs = {name: pack_agent(agent) for name, agent in _named_agents(agents).items()}
    own = {name: {"steps": steps or AGENT_STEPS, "source": pack.source} for name, pack in packs.items()}
    packed = {name: pack.packed for name, pack in packs.items()}
    runs = len(links) * len(lams) * ((len(algos) + len(packed)) * len(seeds) + len(REFERENCES))
    limits.refuse_above(MOST_JOBS, runs, "seeds: scenarios * lams * algos * seeds")
    _check_reach([*algos, *packed], settings, steps)

    jobs = []
    for name, link in links.items():
        stored = json.loads(json.dumps(link.to_dict()))
        try:
            objective = objective_for(link, max_delay=max_delay, max_loss=max_loss)
            goals = [goal_for(link, lam, max_delay=max_delay, max_loss=max_loss) for lam in lams]
        except InputError as error:
            raise InputError(f"{error} (on {name})") from None
        able = {
            algo: _recipe(algo, objective, steps, settings)
            for algo in algos
            if _can_learn(algo, name, link, settings, objective)
        }
        for goal in goals:
            comparator = comparator_of(goal.system, goal.lam)
            common: dict[str, Any] = {"comparator": comparator if comparator.is_slow else None}
            is_solved = not why_unsolved(link, objective)
            if goal.bound:
                common |= goal.objective.keywords | {"bound": None if is_solved else goal.bound}
            references = [OPTIMUM] * is_solved + list(classical_kinds(link))
            tuned = {algo: {"tuned": "within bounds"} for algo in classical_kinds(link) if goal.bound}
            recipes = able | own | tuned
            jobs += [
                Job(name, stored, goal.lam, algo, seed, recipes.get(algo, {}), packed.get(algo), **common)
                for seed, algo in (*product([None], references), *product(seeds, able | own))
            ]
    for algo in named:
        systems = [links[name] for name in {job.scenario for job in jobs if job.algo == algo}]
        if algo in REFERENCES and not systems:
            note(f"{algo} is left out, since none of these scenarios has it")
        elif takes_settings(algo) and systems:
            note_idle_settings(algo, settings, systems, objective, steps)
    return jobs


def _seeds_in(text: str) -> int | range:
    if not (found := re.fullmatch(r"\s*(\d{1,18})(?:\.\.(\d{1,18}))?\s*", text)):
        raise InputError(f"seeds: give how many, such as 5, or a range, such as 100..104, not {text!r:.60}")
    if found[2] is None:
        return int(found[1])
    limits.refuse_above(MOST_JOBS, int(found[2]) - int(found[1]), "seeds: their number")
    return range(int(found[1]), int(found[2]) + 1)


def _check_reach(entrants: list[str], settings: SettingsLike, steps: int | None) -> None:
    """A row that settings never reached must not pass for one that they did."""
    given, ours = read_changes(settings), list(filter(takes_settings, entrants))
    changed = ", ".join(algo for algo in ours if changes_for(algo, given))
    others = ", ".join(name for name in entrants if name not in ours)
    if given and others and not changed:
        raise InputError(f"settings: they are for our learners, and cannot change {others}; {PARAMETERS}")
    if others and given.keys() - set(ALGORITHMS):
        note(f"settings: they change {changed}, but not {others}; a table for each learner makes that plain")
    note_missed_learners(ours, given)
    if steps is not None and not entrants:
        note("steps: no learner or agent runs, so it has no effect")


def _can_learn(algo: str, name: str, system: System, settings: SettingsLike, objective: Objective) -> bool:
    """One pair that cannot run must not stop `--scenarios all`."""
    try:
        check_can_learn(algo, system, objective, dict(settings_for(algo, settings)))
    except InputError as error:
        note(f"{algo} is left out on {name} ({error})")
        return False
    return True


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | System) else [values]


def _named_links(scenarios: Any) -> dict[str, System]:
    if isinstance(scenarios, Mapping):
        return {_printable("scenarios", name): as_system(link) for name, link in scenarios.items()}
    links: dict[str, System] = {}
    for source in (each for given in _listed(scenarios) for each in spelled_out(given)):
        if not isinstance(source, str | os.PathLike):
            raise InputError("scenarios: give names and TOML paths, or a dict from names to links")
        name, link = _printable("scenarios", read(source)[0].stem), as_system(source)
        if links.setdefault(name, link) != link:
            raise InputError(f"scenarios: two different links are both called {name!r}; rename one file")
    return links


def _named_agents(agents: Any) -> dict[str, Any]:
    if not isinstance(agents, Mapping):
        given, agents = _listed(agents), {}
        for each in given:
            name = split_label(each)[0] if isinstance(each, str) else getattr(each, "__name__", None)
            if agents.setdefault(name or _describe(each, agents), each) != each:
                raise InputError("agents: two share a name; give a dict from names to functions")
    for name in agents:
        if name in (*ALGORITHMS, *REFERENCES):
            raise InputError(f"agents: the name {name!r} is taken by a built-in algorithm")
    return {_printable("agents", name): agent for name, agent in agents.items()}


def _describe(agent: Any, taken: Mapping[str, Any]) -> str:
    """A name for a partial or an object, without the address that the next process would not share."""
    name = text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(agent))
    copies = 1
    while taken.get(name, agent) is not agent:
        copies += 1
        name = f"{text} #{copies}"
    return name


def _printable(field: str, name: Any) -> str:
    if not str(name).strip() or not str(name).isprintable():
        raise InputError(f"{field}: a name must be printable text, not {name!r}")
    return str(name)


def _recipe(algo: str, objective: Objective, steps: int | None, settings: SettingsLike) -> dict[str, Any]:
    if algo not in ALGORITHMS:
        raise InputError(f"algos: must be among {', '.join(ALGORITHMS)}, not {algo!r}")
    chosen = settings_for(algo, settings)
    own = chosen.model_dump(mode="json", exclude={"steps", "bounded_steps"})
    return {"steps": steps or chosen.budget(objective)} | ({"settings": own} if own else {})
