"""What the bracket's coarse mesh gains at equal processor time. It needs CalculiX.

    python benchmarks/bracket.py

Each trial takes the example's numbers of runs at random from a larger store, and tests on the fine
runs that neither model has seen. Without coarse runs, their time goes to more fine ones.
"""

import resource
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from timing import print_setting, print_table

from cpce_flow import ConformalPCE, run_campaign
from cpce_flow.campaign.definition.file import load_campaign
from cpce_flow.conformal.metrics import covered, interval_score
from cpce_flow.errors import CpceWarning

EXAMPLE = Path(__file__).parents[1] / "workflows" / "bracket"
FINE_POOL, COARSE_POOL, TRIALS, LEVEL = 140, 300, 8, 0.9


def processor_seconds(campaign, fidelity) -> float:
    simulator, texts = fidelity.source.simulator, fidelity.texts(campaign.space.median(), 0)
    with tempfile.TemporaryDirectory() as folder:
        simulator.fill_folder(EXAMPLE, Path(folder), texts)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        for _ in range(10):
            subprocess.run(simulator.words(texts), cwd=folder, capture_output=True, check=True)
    return (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / 10


def make_runs(campaign) -> tuple[xr.Dataset, xr.Dataset]:
    with tempfile.TemporaryDirectory() as folder:
        file = shutil.copytree(EXAMPLE, Path(folder, "bracket")) / "campaign.toml"
        text = file.read_text()
        for fidelity, size in zip(campaign.fidelities, (FINE_POOL, COARSE_POOL), strict=True):
            text = text.replace(f"runs = {fidelity.runs}\n", f"runs = {size}\n", 1)
        file.write_text(text)
        fine = run_campaign(file, Path(folder, "runs.zarr"))
        return fine, xr.open_zarr(Path(folder, "runs.zarr"), group="coarse").load()


def judge(laws, name, fine, coarse, test) -> tuple[float, float]:
    cheap = None if coarse is None else (coarse.inputs.values, coarse[name].values)
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        model = ConformalPCE(laws).fit(fine.inputs.values, fine[name].values, coarse=cheap)
        found = model.predict_interval(test.inputs.values, LEVEL)
    parts = found.lower.values, found.upper.values, test[name].values
    return interval_score(*parts, LEVEL).mean(), covered(*parts).mean()


def main() -> None:
    print_setting(["numpy"])
    campaign = load_campaign(EXAMPLE / "campaign.toml")
    dear, cheap = (processor_seconds(campaign, each) for each in campaign.fidelities)
    few, many = (each.runs for each in campaign.fidelities)
    equal = few + round(many * cheap / dear)
    print(f"A fine run takes {dear:.3f} s, and a coarse one {cheap:.3f} s.")
    (fine, coarse), laws, rows = (
        make_runs(campaign),
        list(campaign.space.distributions.values()),
        [],
    )
    for name in campaign.fine.outputs:
        trials = []
        for rng in map(np.random.default_rng, range(TRIALS)):
            runs = fine.isel(run=rng.permutation(FINE_POOL))
            extra = coarse.isel(run=rng.permutation(COARSE_POOL)[:many])
            test = runs.isel(run=slice(equal, None))
            both = judge(laws, name, runs.isel(run=slice(few)), extra, test)
            trials.append([*judge(laws, name, runs.isel(run=slice(equal)), None, test), *both])
        alone, alone_covers, both, both_cover = np.mean(trials, axis=0)
        cells = f"{alone:.3g} ({alone_covers:.2f})", f"{both:.3g} ({both_cover:.2f})"
        rows.append([name, *cells, f"{both / alone:.2f}"])
    titles = f"{equal} fine runs", f"{few} fine and {many} coarse", "Ratio"
    print_table(["Interval score (coverage)", *titles], rows)


if __name__ == "__main__":
    main()
