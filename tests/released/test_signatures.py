"""A call that a release accepted means the same in every later one."""

import inspect
from inspect import Parameter

import pytest
from released.v0_1_0 import signatures

import fem_eop as eop

RELEASED = {
    name: value
    for name, value in vars(signatures).items()
    if getattr(value, "__module__", None) == signatures.__name__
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


@pytest.mark.parametrize("name", RELEASED)
def test_a_name_of_0_1_0_keeps_its_arguments_and_defaults(name):
    assert name in eop.__all__
    old, new = RELEASED[name], getattr(eop, name)
    if not inspect.isclass(old):
        assert_accepts_the_calls_of(old, new)
        return
    assert issubclass(new, old.__base__)
    for member, value in vars(old).items():
        if inspect.isfunction(value):
            assert_accepts_the_calls_of(value, getattr(new, member))
        elif isinstance(value, property):
            assert not callable(getattr(new, member))
