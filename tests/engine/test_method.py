import json
from dataclasses import dataclass

import pytest

import ensemble as en
from ensemble.engine import method
from ensemble.engine.method import Method, Settings, method_for, register
from ensemble.methods import all_methods, make_settings


@pytest.fixture
def registry(monkeypatch):
    """What a test registers is forgotten afterwards."""
    monkeypatch.setattr(method, "METHODS", all_methods())


@dataclass(frozen=True, kw_only=True)
class Mine(Settings):
    size: int = 3


def test_a_registered_method_is_found_from_its_settings_and_may_be_defined_again(registry):
    for _ in range(2):
        mine = register("mine", Mine)(type("MyMethod", (Method,), {"__module__": __name__}))
    found = method_for(Mine(size=5))
    assert type(found) is mine
    assert found.recorded_settings() == {"name": "mine", "size": 5}


def test_the_name_of_another_modules_method_is_refused(registry):
    with pytest.raises(TypeError, match=r"'auto' is that of ensemble\.methods\.auto"):
        register("auto", Mine)(type("MyMethod", (Method,), {"__module__": __name__}))
    assert method_for(en.Auto()).name == "auto"


def test_a_subclass_of_settings_has_the_method_of_its_nearest_parent():
    class Tuned(en.Hybrid):
        pass

    assert method_for(Tuned()).name == "hybrid"


def test_settings_with_no_method_are_explained():
    with pytest.raises(TypeError, match="No Method is registered for Mine"):
        method_for(Mine())


@pytest.mark.parametrize("name", all_methods())
def test_recorded_settings_are_plain_and_make_the_same_settings_again(name):
    settings = make_settings(name)
    recorded = json.loads(json.dumps(method_for(settings).recorded_settings()))
    assert make_settings(recorded.pop("name"), recorded) == settings


def test_a_function_among_the_settings_is_recorded_as_the_users_own():
    assert method_for(en.Annealing(move=lambda p, rng: p)).recorded_settings()["move"] == "own"


def test_a_misspelt_setting_gets_a_suggestion():
    with pytest.raises(en.InputError, match=r"'annealing' has no setting 'chians'.+'chains'"):
        make_settings("annealing", {"chians": 8})
    with pytest.raises(en.InputError, match=r"'auto' has no setting 'chains'\. It takes none"):
        make_settings("auto", {"chains": 8})


def test_a_setting_is_kept_in_its_checked_form():
    assert en.Multistart(local="nelder-mead").local == en.NelderMead()
