rule ratios:
    """Ratios, intervals and verdicts; ratios.zarr and pooled_budget.csv are written beside the table."""
    input:
        study.gathered,
    output:
        f"{study.folder}/ratios.csv",
    log:
        f"{study.folder}/logs/ratios.log",
    resources:
        mem_mb=study.summary_memory,
        runtime=study.summary_minutes,
    run:
        shell(study.command("ratios", log))


rule convergence:
    """Errors and orders; convergence.zarr is written beside the tables."""
    input:
        study.gathered,
    output:
        f"{study.folder}/convergence.csv",
        f"{study.folder}/orders.csv",
    log:
        f"{study.folder}/logs/convergence.log",
    resources:
        mem_mb=study.summary_memory,
        runtime=study.summary_minutes,
    run:
        shell(study.command("convergence", log))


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
