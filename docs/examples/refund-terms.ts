import type { Fields } from './grant.js'

export const refundTerms = (customer: string): Fields => [
  ['let', `customer=${customer}`],
  ['allow', 'workflows.executeWorkflow workflowId=wf_lookup input.customer=$customer'],
  ['allow', 'workflows.executeWorkflow workflowId=wf_refund input.order=$order'],
  ['allow', 'workflows.getExecution id=$execution'],
  ['remember', 'lookups executionId workflows.executeWorkflow workflowId=wf_lookup'],
  ['remember', 'order output.orders[].id workflows.getExecution id=$lookups'],
  ['limit', '500 sum(input.amount) workflows.executeWorkflow workflowId=wf_refund'],
]
