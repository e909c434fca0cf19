# spde-sweep: `snakemake --cores N`, with `--configfile my.yaml` for a study of your own.

from spde_core.cli.workflow import StudyRun

study = StudyRun(workflow, config, checkpoints)


wildcard_constraints:
    run="[0-9a-f]{12}",
    round="[0-9]+",
    shard="[0-9]+",


rule all:
    input:
        f"{study.folder}/.work/passed",


include: "workflow/rules/compute.smk"
include: "workflow/rules/summarise.smk"


study.snakemake.leave_default_target()


onerror:
    study.has_failed = True
