import { proxy } from './connect.js'

export async function subAgent(handle: string, label: string): Promise<string> {
  const reply = await fetch(`${proxy}/.swirls-proxy/token`, {
    method: 'POST',
    body: new URLSearchParams([
      ['grant_type', 'urn:ietf:params:oauth:grant-type:token-exchange'],
      ['subject_token_type', 'urn:ietf:params:oauth:token-type:access_token'],
      ['subject_token', handle],
      ['allow', '* *'], // All that its parent may do. Name less to narrow it.
      ['label', label],
    ]),
  })
  if (!reply.ok) throw new Error(await reply.text())
  return (await reply.json()).access_token
}
