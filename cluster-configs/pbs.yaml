# ensemble run campaign.toml --cluster pbs.yaml
jobs: 4 # or give --workers N
jobqueue:
  pbs:
    # The size of one job. Keep processes equal to cores.
    cores: 16
    processes: 16
    memory: 32GB
    walltime: "04:00:00"
    resource-spec: select=1:ncpus=16:mem=32GB
    # queue: compute
    # account: my-account
    # interface: ib0 # the network on which compute nodes reach this one
    # job-script-prologue: ["module load python"]
