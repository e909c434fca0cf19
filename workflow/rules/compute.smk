rule shard:
    """Run a share of one round's batches on Dask workers."""
    output:
        touch(f"{study.run_folder}/shard-{{round}}-{{shard}}.done"),
    log:
        f"{study.folder}/logs/shard-{{run}}-{{round}}-{{shard}}.log",
    threads: study.shard_threads
    resources:
        mem_mb=study.shard_memory,
        runtime=study.shard_minutes,
    run:
        if command := study.start(
            "shard", log, wildcards.run, wildcards.round, wildcards.shard, threads
        ):
            shell(command)


checkpoint replan:
    """Plan the next round, where the results of this one decide what is left to do."""
    input:
        study.markers_of_round,
    output:
        touch(f"{study.run_folder}/round-{{round}}.done"),
    log:
        f"{study.folder}/logs/replan-{{run}}-{{round}}.log",
    resources:
        mem_mb=study.summary_memory,
        runtime=study.summary_minutes,
    run:
        if command := study.start("replan", log, wildcards.run, wildcards.round):
            shell(command)


rule gather:
    """Write the remaining stores, and then replace the tables and the report together."""
    input:
        study.markers_of_all_rounds,
    output:
        touch(f"{study.run_folder}/gathered.done"),
    log:
        f"{study.folder}/logs/gather-{{run}}.log",
    threads: study.report_threads
    resources:
        mem_mb=study.summary_memory,
        runtime=study.summary_minutes,
    run:
        if command := study.start("gather", log, wildcards.run, threads):
            shell(command)
