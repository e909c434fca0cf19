for kind in study.kinds:

    rule:
        """The tables of one kind of study; the first is also written as a Zarr store."""
        name:
            kind.main_table
        input:
            study.gathered,
        output:
            [report(path, category="Tables") for path in study.outputs(kind)],
        log:
            f"{study.folder}/logs/{kind.main_table}.log",
        resources:
            mem_mb=study.summary_memory,
            runtime=study.summary_minutes,
        run:
            if command := study.start_table(output, log):
                shell(command)


rule page:
    """The figures and the page; for a convergence study, convergence.tex too."""
    input:
        study.tables,
    output:
        report(f"{study.folder}/report.html", category="Report"),
        report(directory(f"{study.folder}/figures"), patterns=["{name}.png"], category="Figures"),
    log:
        f"{study.folder}/logs/report.log",
    threads: study.report_threads
    resources:
        mem_mb=study.summary_memory,
        runtime=study.summary_minutes,
    run:
        if command := study.start_report(log, threads):
            shell(command)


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
