# The rule `gather` has already put these files in place, all at once. The rules here run nothing:
# they name the files for Snakemake, which would delete them before it ran a command.
for kind in study.kinds:

    rule:
        """The tables of one kind of study; the first is also written as a Zarr store."""
        name:
            kind.main_table
        input:
            study.gathered,
        output:
            [report(update(path), category="Tables") for path in study.outputs(kind)],


rule page:
    """The figures and the page; for a convergence study, convergence.tex too."""
    input:
        study.tables,
    output:
        report(update(f"{study.folder}/report.html"), category="Report"),
        report(
            update(directory(f"{study.folder}/figures")),
            patterns=["{name}.png"],
            category="Figures",
        ),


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
