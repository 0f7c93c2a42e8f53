# stdist fill ... --cluster cluster/slurm.yaml
format: 1

jobqueue:
  slurm:
    cores: 16             # workers in one job
    memory: 64GiB         # for the whole job
    walltime: "01:00:00"
    log-directory: stdist-logs
    # queue: compute
    # account: my-project
    # interface: ib0      # the network on which the nodes reach this machine
    # local-directory: $TMPDIR
    # job-extra-directives: ["--qos=normal"]
    # job-script-prologue: ["module load python"]

adapt:
  minimum-jobs: 0
  maximum-jobs: 8

# Workers finish their task and retire; a new job takes their place.
lifetime:
  duration: 50m
  stagger: 4m
