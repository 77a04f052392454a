"""`lvsim plan`: what a table could have shown, and how many rows a gap needs."""

import sys
from pathlib import Path
from typing import Annotated, Any

from lvsim.cli import table_options as shared
from lvsim.cli.table_options import option
from lvsim.errors import check_count

_TERMS = (
    "Each answer comes from arms simulated from the fit, with two equally common versions that do "
    "not depend on the covariates, and with independent rows or sites of equal weight whose "
    "version is not recorded. A rarer version needs a wider gap."
)


@shared.takes_table
def plan_command(
    file: shared.File,
    gap: Annotated[
        float | None, option("G", "Also find the rows that this gap needs, in the outcome's units.")
    ] = None,
    gap_sd: Annotated[float | None, option("G", "The same, in residual SDs.")] = None,
    power: Annotated[float, option("P", "How often the verdict should find the versions.")] = 0.8,
    arm: Annotated[
        str | None, option("ARM", "The arm to plan for. [default: all but the control]")
    ] = None,
    replications: Annotated[int, option("N", "The most for one answer; at least 200.")] = 300,
    workers: Annotated[int | None, option("N", "Processes. [default: one per core]")] = None,
    out: Annotated[
        Path | None, option("DIR", "Keep the replications and plan.csv here, to resume.")
    ] = None,
    seed: shared.Seed = 0,
    quiet: shared.Quiet = False,
    site_rows: Annotated[
        int | None,
        option("N", "With --version-by, each site's rows in the arm. [default: their median]"),
    ] = None,
    **given: Any,
) -> None:
    """Say which gap between versions a table could have shown, and how many rows a gap needs.

    It takes a table and its columns as `lvsim fit` does, and simulates from the fit.
    """
    from lvsim.analysis.data_studyfile import read_step
    from lvsim.analysis.planning import check_question, plan
    from lvsim.analysis.recipe import arm_named
    from lvsim.analysis.table_fit import fit_prepared
    from lvsim.data.prepare.prepared import prepare
    from lvsim.report.ledger import check_folder, write_folder
    from lvsim.report.real_data.terminal import filled, listed
    from lvsim.report.tables import to_csv
    from lvsim.solving.search import LEAST_BUDGET

    check_question(gap, gap_sd, power)
    check_count("--replications", replications, least=LEAST_BUDGET)
    recipe = read_step("stable", shared.model_of(given), seed).recipe
    if out is not None:
        check_folder(out, ["plan.csv"])
    design = prepare(file, shared.request_of(given))
    for notice in design.notices:
        print(f"Warning: {notice}", file=sys.stderr)
    fit = fit_prepared(design, recipe)
    answers = plan(
        fit,
        gap=gap,
        gap_sd=gap_sd,
        power=power,
        treatment=None if arm is None else arm_named(arm, design),
        replications=replications,
        seed=seed,
        workers=workers,
        out=out,
        quiet=quiet,
        site_rows=site_rows,
    )
    if out is not None:
        write_folder(out, {"plan.csv": to_csv(answers)})
    verdicts = fit.verdict().set_index("treatment")["verdict"]
    blocks = [
        listed(f"Arm {label!r} (verdict on these data: {verdicts[label]})", rows["note"])
        for label, rows in answers.groupby("treatment", sort=False)
    ]
    title = f"{design.source}: {design.outcome_name} by {design.treatment_name}"
    print("\n\n".join([filled(title), *blocks, filled(_TERMS)]))
