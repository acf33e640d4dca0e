"""A call that a release accepted means the same in every later one."""

import inspect
from inspect import Parameter

import pytest
from released.v0_1_0 import signatures as v0_1_0
from released.v0_2_0 import signatures as v0_2_0

import fem_eop as eop

RELEASED = {
    f"{release.__name__.split('.')[1]} {name}": value
    for release in (v0_1_0, v0_2_0)
    for name, value in vars(release).items()
    if getattr(value, "__module__", None) == release.__name__
}
OPEN = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def assert_accepts_the_calls_of(old, new):
    before, now = (dict(inspect.signature(function).parameters) for function in (old, new))
    places = list(now)
    for place, (name, was) in enumerate(before.items()):
        where = f"{name} of {old.__qualname__}"
        if was.kind in OPEN:
            assert was.kind in [p.kind for p in now.values()], f"{where} is gone"
            continue
        assert name in now, f"{where} is gone"
        assert now[name].kind in (was.kind, Parameter.POSITIONAL_OR_KEYWORD), f"{where} has moved"
        assert was.kind is Parameter.KEYWORD_ONLY or places[place] == name, f"{where} has moved"
        assert was.default in (Parameter.empty, now[name].default), f"{where} has another default"
    for name in now.keys() - before.keys():
        is_optional = now[name].kind in OPEN or now[name].default is not Parameter.empty
        assert is_optional, f"{name} of {old.__qualname__} is new, and needs a default"


@pytest.mark.parametrize("old", RELEASED.values(), ids=RELEASED)
def test_a_released_name_keeps_its_arguments_and_defaults(old):
    assert old.__name__ in eop.__all__
    new = getattr(eop, old.__name__)
    if not inspect.isclass(old):
        assert_accepts_the_calls_of(old, new)
        return
    assert issubclass(new, old.__base__)
    for member, value in vars(old).items():
        if inspect.isfunction(value):
            assert_accepts_the_calls_of(value, getattr(new, member))
        elif isinstance(value, property):
            assert not callable(getattr(new, member))
