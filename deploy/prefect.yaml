# Deployments for a work pool named stacfuse. From this folder: prefect --no-prompt deploy --all
# Workers need stacfuse installed, and this folder at the same path.
name: stacfuse

deployments:
  # Copy this entry for each job file. Give it no concurrency_limit: a killed run would keep its slot, and a run that
  # finds another at work skips its turn anyway.
  - name: example
    entrypoint: stacfuse.deployments.update_flow
    parameters:
      job_file: jobs/example.yaml
    schedules:
      - cron: "0 5 * * *"
        timezone: UTC
    work_pool:
      name: stacfuse

  # Started by hand, from a form in Prefect's UI.
  - name: ad-hoc
    entrypoint: stacfuse.deployments.run_flow
    work_pool:
      name: stacfuse
