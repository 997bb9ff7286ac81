# One Weights & Biases run for each job.
name: wandb
project: rrisk  # Null takes W&B's own setting, as for the next four.
entity: null
group: null  # By default the sweep's folder.
tags: []
mode: null  # online, offline or disabled. Online without credentials logs offline.
upload_data: false  # Also send the result's tables, and the plots that show your scenarios.
