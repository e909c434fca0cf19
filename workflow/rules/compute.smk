rule shard:
    """Run a share of the missing batches on Dask workers."""
    output:
        touch(f"{study.run_folder}/shard-{{shard}}.done"),
    log:
        f"{study.folder}/logs/shard-{{run}}-{{shard}}.log",
    threads: study.shard_threads
    resources:
        mem_mb=study.shard_memory,
        runtime=study.shard_minutes,
    run:
        shell(study.command("shard", log, wildcards.run, wildcards.shard, threads))


rule gather:
    """Write the stores of the cases that several shards shared."""
    input:
        study.shard_markers,
    output:
        touch(f"{study.run_folder}/gathered.done"),
    log:
        f"{study.folder}/logs/gather-{{run}}.log",
    resources:
        mem_mb=study.summary_memory,
        runtime=study.summary_minutes,
    run:
        shell(study.command("gather", log, wildcards.run))
