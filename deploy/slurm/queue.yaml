# dkiscale run BIDS OUT participant --cluster queue.yaml --workers 200
jobqueue:
  slurm:
    # The size of one job. Small jobs start sooner; for thousands of cores, use fewer large ones.
    cores: 2
    memory: 3GB
    walltime: "04:00:00"
    # queue: normal
    # account: my-project
    # interface: ib0
    # local-directory: $TMPDIR
    # log-directory: ~/dkiscale-logs
    # python: apptainer exec /path/to/dkiscale.sif python
    # job-script-prologue:
    #   - module load python
