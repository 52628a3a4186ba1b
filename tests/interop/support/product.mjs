// The binary under test: as the sandbox, and as the proxy.
import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Swirls } from '@swirls/sdk/client'
import { createSwirlsChat } from '@swirls/sdk/chat'
import { scratch, start } from './process.mjs'

export const BINARY = process.env.SWIRLS_TEST_BINARY
assert(BINARY, 'SWIRLS_TEST_BINARY is not set: use tests/interop/run')

export const PLACEHOLDER = 'swirls-proxy'
export const AUDIENCE = 'swirls:aud:sandbox'

export function fileWith(name, content) {
  const path = join(scratch(), name)
  writeFileSync(path, content)
  return path
}

export async function startSandbox(t, ...flags) {
  const jwtFile = join(scratch(), 'jwt')
  const args = ['sandbox', '--listen', '127.0.0.1:0', '--jwt-file', jwtFile, ...flags]
  const [, url] = await start(t, BINARY, args).waitFor(/(http:\S+)\n/)
  const ask = async (path, init) => {
    const reply = await fetch(url + path, init)
    assert.equal(reply.status, 200, path)
    return reply
  }
  const trail = async () => (await ask('/sandbox/trail')).json()
  return {
    url,
    issuer: `${url}/idp`,
    /** The settings that point a proxy at this sandbox, with no source. */
    endpoints: { 'upstream.url': url, 'exchange.issuer': url },
    /** The same, with the workload's JWT as the source. */
    settings: { 'upstream.url': url, 'exchange.issuer': url, 'source.path': jwtFile },
    /** The settings that let this sandbox's users call. */
    users: (mode) => ({ 'users.mode': mode, 'users.issuers': [`${url}/idp`] }),
    jwtFile,
    jwt: async (query) => (await ask(`/idp/token?${new URLSearchParams(query)}`)).text(),
    revoke: () => ask('/sandbox/revoke', { method: 'POST' }),
    script: async (workflow, script) => {
      const init = { method: 'PUT', headers: { 'content-type': 'application/json' }, body: JSON.stringify(script) }
      assert.equal((await fetch(`${url}/sandbox/workflows/${workflow}`, init)).status, 204)
    },
    trail,
    /** The subjects for whom `action` succeeded, in order. */
    whoDid: async (action) =>
      (await trail())
        .filter((entry) => entry.action === action && entry.status === 200)
        .map((entry) => entry.subject),
  }
}

/** Settings as the proxy's variables. */
export function variables(settings) {
  // Left unset, these would send a test's calls to the real Swirls.
  assert(settings['upstream.url'] && settings['exchange.issuer'])
  // A test turns users.verify on only for an issuer of its own, since that is asked for its keys.
  const local = { listen: '127.0.0.1:0', 'admin.listen': '127.0.0.1:0', 'users.verify': false }
  const all = { ...local, ...settings }
  return Object.fromEntries(
    Object.entries(all).map(([key, value]) => [
      `SWIRLS_PROXY_${key.toUpperCase().replaceAll('.', '__')}`,
      typeof value === 'string' ? value : JSON.stringify(value),
    ]),
  )
}

export async function startProxy(t, settings, { env, config, cwd } = {}) {
  const args = config ? ['serve', '--config', config] : ['serve']
  return listening(start(t, BINARY, args, { cwd, env: { ...variables(settings), ...env } }))
}

/** Waits for a proxy that has been started, and gives its address and clients. */
export async function listening(proxy) {
  const [line] = await proxy.waitFor(/^.*"listening".*\n/m)
  const url = `http://${JSON.parse(line).proxy}`
  const kill = () => (proxy.signal('SIGKILL'), proxy.closed)
  return { ...sdkAt(url), url, printed: proxy.printed, kill }
}

/** The real SDK's two clients, given only another base URL. */
function sdkAt(origin) {
  const apiUrl = `${origin}/api`
  const channel = { projectId: 'proj_sandbox', channel: 'web', agentName: 'echo' }
  return {
    apiUrl,
    client: (apiKey = PLACEHOLDER) => new Swirls({ apiKey, apiUrl }).client,
    chat: (apiKey = PLACEHOLDER) => createSwirlsChat({ apiKey, apiUrl, ...channel }),
  }
}
