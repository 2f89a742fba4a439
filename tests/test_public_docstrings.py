"""Every promised function, class and method documents its arguments and has a working example."""

import doctest
import inspect

import docstring_parser
import pytest
from promised_names import PROMISED, arguments_of, find, owner_of

from mi_dl.datasets.synthetic import simulate_record, write_ptb_record
from mi_dl.training.library_warnings import quiet_libraries


def has_own_docstring(name):
    """Attributes, and the methods of networks, are described by the class that holds them."""
    if inspect.ismodule(owner_of(name)):
        return callable(find(name))
    return PROMISED[name] is not None and not name.startswith("models.")


NAMES = list(filter(has_own_docstring, PROMISED))


@pytest.fixture(scope="module")
def demo(cohort, tmp_path_factory):
    """The recordings of `mi-dl demo --out demo`, with fewer patients in demo/data."""
    folder = tmp_path_factory.mktemp("demo")
    (folder / "data").symlink_to(cohort)
    for name, site in (("healthy", None), ("anterior", "ASMI"), ("inferior", "IMI")):
        header = folder / "new-patients" / f"{name}.hea"
        write_ptb_record(header, simulate_record(site, seed=1000), site)
    return folder


@pytest.mark.parametrize("name", [name for name in NAMES if PROMISED[name] is not None])
def test_every_argument_is_documented(name):
    parsed = docstring_parser.parse(find(name).__doc__, docstring_parser.DocstringStyle.GOOGLE)
    documented = {one.arg_name.lstrip("*") for one in parsed.params if one.description}
    assert set(arguments_of(name)) - documented == set()


@pytest.mark.parametrize("name", NAMES)
def test_the_example_works(name, demo, tmp_path, monkeypatch):
    (tmp_path / "demo").symlink_to(demo)
    monkeypatch.chdir(tmp_path)
    text = inspect.cleandoc(find(name).__doc__ or "")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert "\nExamples:\n" in text
    assert example.examples
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    with quiet_libraries():
        result = runner.run(example, out=report.append)
    assert not result.failed, "".join(report)
