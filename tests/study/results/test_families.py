from cpce_flow.study.definition.file import load_study
from cpce_flow.study.results.families import find_families
from tests.study.studies import write_study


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
