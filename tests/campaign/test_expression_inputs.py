"""Inputs and constants that only expressions use, and the table [quantities]."""

import pytest

from cpce_flow import run_campaign
from cpce_flow.campaign.definition.file import load_campaign
from cpce_flow.campaign.definition.goals import mentioned_names
from cpce_flow.campaign.definition.keys import CampaignKeys
from cpce_flow.errors import InputError
from cpce_flow.inputs.nominal import nominal_range, unit_of
from cpce_flow.model.saved import folder
from tests.campaign.campaigns import SUM, UNIT, calls, write_campaign, write_function
from tests.commands.shell import QUICK, cpce

RANGE = {"law": "normal", "nominal": [5, 15], "cov": 0.1}
LIMIT = {"law": "normal", "mean": 30, "std": 2}
INPUTS = {"the limit": LIMIT, "a": RANGE, "b": UNIT, "factor": 1.5}
MARGIN = {"margin": "`the limit` - factor * y"}


def test_editing_what_only_expressions_use_repeats_no_run(tmp_path, store, client):
    drawn = {"a": RANGE, "b": UNIT, "c": {"nominal": 2.5}}

    def run(inputs, runs=12, **keys):
        path = write_campaign(tmp_path, SUM + " # {{ c }}", inputs=inputs, runs=runs, **keys)
        return run_campaign(path, store, client)

    first = run(drawn)
    limit = LIMIT | {"correlation": {"a": 0.5}}
    edited = {"the limit": limit, **drawn, "a": RANGE | {"unit": "mm"}, "factor": 1.5}
    run(edited, quantities={"margin": "`the limit` / factor - y"})
    edited |= {"the limit": limit | {"mean": 40}, "factor": 2}
    last = run(edited, runs=14, quantities=MARGIN)
    assert len(calls(tmp_path)) == 14
    assert last.inputs[:12].equals(first.inputs)
    assert last.inputs.values[:, 2].tolist() == [2.5] * 14

    said = cpce("fit", store, "-o", tmp_path / "m.zarr", "--ignore", "c", *QUICK)
    model = folder.load(tmp_path / "m.zarr")
    whole = model.inputs.whole
    assert "input-not-in-runs" not in said.stderr
    assert (model.inputs.names, whole.names) == (("a", "b"), ("a", "b", "the limit"))
    assert (whole.constants, model.source["quantities"]) == ({"factor": 2}, MARGIN)
    assert (whole.distributions[2].mean(), whole.correlation[0, 2]) == (40, 0.5)
    assert (unit_of(whole.by_name["a"]), nominal_range(whole.by_name["a"])) == ("mm", (5, 15))

    with pytest.raises(InputError, match="the distribution of a was"):
        run(edited | {"a": RANGE | {"nominal": [5, 16]}}, quantities=MARGIN)


def test_a_campaign_draws_only_what_the_simulator_gets(tmp_path):
    coarse = {"runs": 4, "command": ["echo", "y = {{ a }} {{ b }}"]}
    path = write_campaign(tmp_path, inputs=INPUTS, quantities=MARGIN, coarse=coarse)
    campaign = load_campaign(path)
    assert (campaign.space.names, campaign.quantities) == (["a", "b"], MARGIN)
    assert campaign.inputs.whole.names == ("a", "b", "the limit")
    assert campaign.inputs.constants == {"factor": 1.5}
    assert "Only expressions use the limit" in cpce("simulate", path, "--check").stdout


def test_a_format_must_keep_a_fixed_value(tmp_path):
    def campaign(value):
        return write_campaign(
            tmp_path, "echo {{ b:.2f }}", inputs={"a": UNIT, "b": {"nominal": value}}
        )

    load_campaign(campaign(20.12))
    with pytest.raises(InputError, match=r"the fixed value 20\.1234 as 20\.12\."):
        load_campaign(campaign(20.1234))


def test_a_function_gets_every_input(tmp_path):
    path = write_function(tmp_path, "    return x[:, 0]", inputs=INPUTS, quantities=MARGIN)
    assert load_campaign(path).space.names == ["the limit", "a", "b"]


@pytest.mark.parametrize(
    "goal",
    [
        {"failure": "y > s"},
        {"failure": ["crashed", "y > `s`"]},
        {"failure": {"t": "y > s"}, "output": "t"},
        {"minimize": "2*s"},
        {"maximize": "s"},
    ],
)
def test_the_texts_of_a_goal_mention_inputs(goal):
    keys = CampaignKeys.check({"inputs": {}, "simulator": {}, "goal": goal})
    assert mentioned_names(keys) & {"s", "t"} == {"s"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"quantities": {"the limit": "y"}}, "No template uses the input 'the limit'"),
        ({"quantities": MARGIN | {"a": "y"}}, "'a' is already the name of an input"),
        ({"quantities": MARGIN | {"y": "a"}}, "'y' is already the name of an output"),
        ({"quantities": MARGIN | {"factor": "a"}}, "already the name of a constant"),
        ({"quantities": MARGIN | {"q": 2}}, "'q' must be an expression in quotes"),
        ({"quantities": "y"}, "quantities must be a table"),
        ({"outputs": {"the limit": {"file": "stdout", "column": 1}}}, "could be taken for"),
        ({"coarse": {"runs": 4, "command": ["echo", "{{ the limit }}"]}}, "so it is not drawn"),
    ],
)
def test_a_mistake_is_found_before_any_run(tmp_path, keys, message):
    path = write_campaign(tmp_path, **{"inputs": INPUTS, "quantities": MARGIN} | keys)
    with pytest.raises(InputError, match=message):
        load_campaign(path)
