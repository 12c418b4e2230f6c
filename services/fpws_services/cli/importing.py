"""`fpws import`."""

from pathlib import Path
from typing import Annotated

import typer

from fpws_services.text import printable

PLACE = "a FITS or .npy file, a folder of them, or a pattern in quotes"


def import_(
    bench: Annotated[Path, typer.Argument(help="The bench file. It need name no devices.")],
    frames: Annotated[str, typer.Argument(help=f"Raw frames: {PLACE}.")],
    commands: Annotated[
        list[str],
        typer.Argument(help="Likewise, each frame's command; or one set for each mirror."),
    ],
    run_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder. Default: one under ./runs."),
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(
            "--unit", help="Of the commands, if no header says: m, um or nm of surface, or V."
        ),
    ] = None,
    with_flat: Annotated[
        bool, typer.Option("--with-flat", help="The commands include the bench file's flat maps.")
    ] = False,
    table: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="CSV or FITS, with each frame's exposure_s and band."),
    ] = None,
    exposure: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The exposure of every frame.")
    ] = None,
    band: Annotated[
        str | None, typer.Option(metavar="NAME", help="The band of every frame.")
    ] = None,
) -> None:
    """Make a run folder from frames and mirror commands that another tool took."""
    from fpws_rt.bench import load_bench
    from fpws_services.analysis.importing import examine, write_run
    from fpws_services.supervisor.run import new_run_dir
    from fpws_services.views.progress import progress

    table = table and table.expanduser()
    imported = examine(load_bench(bench), frames, commands, unit, with_flat, table, exposure, band)
    run_dir = run_dir.expanduser() if run_dir else new_run_dir()
    with progress("Frames", len(imported.settings)) as advance:
        summary = write_run(imported, run_dir, advance)
    for text in summary["warnings"]:
        print(printable(f"warning: {text}"))
    print(
        f"{summary['frames']} frames ({summary['exposure_s']:.4g} s) in {summary['blocks']} "
        f"blocks. Frames with no probe: {summary['science_frames']}. "
        f"Unusable: {summary['rejected_frames']}."
    )
    print(printable(f"Wrote {run_dir}. Next: fpws fit {run_dir} --estimator eae"))
