# One Weights & Biases run for each job.
name: wandb
project: rrisk
entity: null
group: null  # By default the sweep's folder.
tags: []
mode: null  # online if there are credentials, else offline.
upload_data: false  # Also send the result's tables, and the plots that show your scenarios.
