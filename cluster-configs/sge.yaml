# ensemble run campaign.toml --cluster sge.yaml
jobs: 4 # or give --workers N
jobqueue:
  sge:
    # The size of one job. Keep processes equal to cores.
    cores: 16
    processes: 16
    memory: 32GB
    walltime: "04:00:00"
    resource-spec: m_mem_free=2G
    job-extra-directives: ["-pe smp 16"] # your parallel environment
    # queue: compute
    # project: my-project
    # interface: ib0 # the network on which compute nodes reach this one
    # job-script-prologue: ["module load python"]
