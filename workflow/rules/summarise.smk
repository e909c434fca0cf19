for kind in study.kinds:

    rule:
        """The tables of one kind of study; the first is also written as a Zarr store."""
        name:
            kind.main_table
        input:
            study.gathered,
        output:
            study.outputs(kind),
        log:
            f"{study.folder}/logs/{kind.main_table}.log",
        resources:
            mem_mb=study.summary_memory,
            runtime=study.summary_minutes,
        run:
            shell(study.table_command(output, log))


rule page:
    """The figures and the page; for a convergence study, convergence.tex too."""
    input:
        study.tables,
    output:
        f"{study.folder}/report.html",
        directory(f"{study.folder}/figures"),
    log:
        f"{study.folder}/logs/report.log",
    resources:
        mem_mb=study.summary_memory,
        runtime=study.summary_minutes,
    run:
        shell(study.command("report", log))


rule verdict:
    """Fails if a check or a case did. It comes last, so that tables and report are kept."""
    input:
        rules.page.output,
    output:
        touch(f"{study.folder}/.work/passed"),
    log:
        f"{study.folder}/logs/verdict.log",
    retries: 0
    localrule: True
    run:
        shell(study.verdict_command(log))
