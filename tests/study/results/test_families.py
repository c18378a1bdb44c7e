from cpce_flow.study.definition.file import load_study
from cpce_flow.study.results.families import find_families
from tests.study.studies import write_peers, write_study


def test_a_family_differs_only_in_what_follows_from_its_size(tmp_path):
    sizes = {"a-b-200": 200, "a-b-12": 12, "lone-30": 30, "noise-1": 30, "noise-2": 30}
    cases = {name: {"design_size": size} for name, size in sizes.items()}
    cases["a-b-200"] |= {"replications": 3, "block_size": 2}
    for name, keys in {"degree": {"degree": 3}, "solver": {"solver": "omp"}}.items():
        cases |= {f"{name}-30": {"methods": ["split"]}}
        cases |= {f"{name}-40": {"methods": ["split"], "design_size": 40, **keys}}
    study = load_study(write_study(tmp_path, cases, solver="auto", methods=["full-conformal"]))
    found = {family.name: family for family in find_families(study.cases)}
    differences = {name: family.differences for name, family in found.items()}
    assert differences == {"a-b": [], "degree": ["degree"], "solver": ["solver"]}
    members = [(case.design_size, case.recipe.solver) for case in found["a-b"].cases]
    assert members == [(12, "lars"), (200, "ols")]


def test_a_family_does_not_join_two_algorithms_under_one_label(tmp_path):
    write_peers(tmp_path)
    write_peers(tmp_path / "other", "# edited")
    pairs = {
        "same": ({"methods": ["peers.py:linear"]}, {"methods": ["peers.py:linear", "split"]}),
        "code": ({"methods": ["peers.py:linear"]}, {"methods": ["other/peers.py:linear"]}),
        "default": ({"solver": "bayes"}, {}),
        "shared": ({"solver": "bayes", "methods": ["split"]}, {"methods": ["split"]}),
    }
    cases = {
        f"{name}-{size}": keys | {"design_size": size}
        for name, pair in pairs.items()
        for size, keys in zip((30, 40), pair, strict=True)
    }
    study = load_study(write_study(tmp_path, cases, solver="auto", methods=["auto"]))
    assert {family.name: family.differences for family in find_families(study.cases)} == {
        "same": [],
        "code": ["the code behind linear"],
        "default": ["the code behind adaptive"],
        "shared": ["the code behind split"],
    }
