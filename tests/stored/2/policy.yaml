allow:
  - workflows.executeWorkflow workflowId=wf_triage|wf_refund
  - projects.*
  - secrets.*
deny:
  - workflows.executeWorkflow workflowId=wf_refund input.amount>=101
limits:
  - 1/1h projects.listProjects
mode: enforce
