import { runToEnd } from './own-work.js'

export async function refundAll(handle: string, customer: string) {
  const { output } = await runToEnd(handle, 'wf_lookup', { customer })
  for (const { id, total } of (output as { orders: { id: string; total: number }[] }).orders) {
    await runToEnd(handle, 'wf_refund', { order: id, amount: total })
  }
}
