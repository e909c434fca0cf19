# spde-sweep: `snakemake --cores N`, with `--configfile my.yaml` for a study of your own.

from spde_core.cli.workflow import StudyRun

study = StudyRun(workflow, config)


wildcard_constraints:
    run="[0-9a-f]{12}",
    shard="[0-9]+",


include: "workflow/rules/compute.smk"
include: "workflow/rules/summarise.smk"


rule all:
    default_target: True
    input:
        rules.verdict.output,


onsuccess:
    study.print_outcome_last(succeeded=True)


onerror:
    study.print_outcome_last(succeeded=False)
