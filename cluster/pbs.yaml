# stdist fill ... --cluster cluster/pbs.yaml
format: 1

jobqueue:
  pbs:
    cores: 16             # workers in one job
    memory: 64GiB         # for the whole job
    walltime: "01:00:00"
    log-directory: stdist-logs
    # queue: compute
    # account: my-project
    # resource-spec: select=1:ncpus=16:mem=64GB
    # interface: ib0      # the network on which the nodes reach this machine
    # local-directory: $TMPDIR
    # job-extra-directives: ["-m n"]
    # job-script-prologue: ["module load python"]

adapt:
  minimum-jobs: 0
  maximum-jobs: 8

# Workers finish their task and retire; a new job takes their place.
lifetime:
  duration: 50m
  stagger: 4m
