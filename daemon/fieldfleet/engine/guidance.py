"""Chooses, for each quantity, the other one that best foretells it, if any does."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from fieldfleet.engine.estimator import Estimator, Guide
from fieldfleet.engine.follow_up import unfit_to_check
from fieldfleet.engine.links import Link, learn_link


def links_among(states: Mapping[str, Estimator], wanted: Collection[str]) -> dict[str, Link]:
    """By the quantity that is sharpened, of those that are `wanted`."""
    links = {}
    for name in wanted:
        others = {other: state for other, state in states.items() if other != name}
        if best := best_link(states[name], others):
            links[name] = best
    return links


def best_link(state: Estimator, others: Mapping[str, Estimator]) -> Link | None:
    found = (_link(state, name, other) for name, other in others.items())
    return min(filter(None, found), key=lambda each: each.error, default=None)


def _link(state: Estimator, name: str, guide: Estimator) -> Link | None:
    if not (state.informed and guide.informed):
        return None
    noise = guide.model.noise_variance / guide.model.with_noise(1).noise_variance
    unsound = unfit_to_check(state) | unfit_to_check(guide)
    return learn_link(name, state.companions.beside(name), state.model, noise, unsound)


def guided(states: Mapping[str, Estimator], links: Mapping[str, Link]) -> dict[str, Estimator]:
    """All of one step. A guide is taken without a guide of its own, so none can echo another."""
    found = dict(states)
    for name, link in links.items():
        found[name] = replace(states[name], guide=Guide(link, states[link.guide]))
    return found
