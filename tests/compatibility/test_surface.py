"""Whatever a release offered is still offered. Additions pass; removals, renamings and new defaults do not."""

import json
from pathlib import Path

import pytest

from tests.compatibility import surface

RELEASES = [json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("release_*.json"))]

# These took or returned a class that the release called internal, so no program on its public names could use them.
ON_INTERNAL_CLASSES = {
    f"rrisk.modules:{module}.{member}"
    for module in ("MongeShift", "MartingaleKernel")
    for member in (
        *("answers", "benchmark", "chart_cliffs", "lesson_scenarios", "lessons", "pilot", "polisher", "proposal"),
        *("search_for", "solution", "unit_of_reach"),
    )
}


def released(section):
    return [pytest.param(key, value, id=key) for release in RELEASES for key, value in release[section].items()]


def assert_still_callable(before, now):
    before = [entry for entry in before if not entry[0].startswith("_")]
    current = {name: (position, kind, default) for position, (name, kind, default) in enumerate(now)}
    for position, (name, kind, default) in enumerate(before):
        if kind.startswith("VAR_"):
            assert kind in [entry[1] for entry in now], name
            continue
        new_position, new_kind, new_default = current[name]
        if kind != "KEYWORD_ONLY":
            assert (new_position, new_kind) == (position, kind), name
        assert default is None or new_default == default, name
    old_names = [entry[0] for entry in before]
    required = [name for name, kind, default in now if default is None and not kind.startswith("VAR_")]
    assert set(required) <= set(old_names)


@pytest.mark.parametrize(("name", "before"), released("names"))
def test_public_names(name, before):
    now = surface.described(*name.split(":"))
    assert_still_callable(before["parameters"], now["parameters"])
    for member, parameters in before["members"].items():
        if f"{name}.{member}" in ON_INTERNAL_CLASSES:
            continue
        assert member in now["members"]
        if parameters is not None:
            assert_still_callable(parameters, now["members"][member])


def test_config_keys_and_their_defaults():
    for release in RELEASES:
        for file, keys in release["configs"].items():
            now = surface.config_keys(file)
            assert {key: now.get(key, "missing") for key in keys} == keys, file


@pytest.mark.parametrize(("name", "settings"), released("settings"))
def test_solver_settings(name, settings):
    assert set(settings) <= set(surface.solver_settings(*name.split(":")))
