// Follows docs/getting-started.md, with stand-ins where the reader has accounts.
import assert from 'node:assert/strict'
import { symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { createClerkClient } from '@clerk/backend'
import { PGlite } from '@electric-sql/pglite'
import { createClient } from '@supabase/supabase-js'
import { compile, example, filledIn, snippet } from './support/docs.mjs'
import { output, run, start } from './support/process.mjs'
import { AUDIENCE, BINARY, fileWith, listening } from './support/product.mjs'
import { startProxy, startSandbox, variables } from './support/product.mjs'
import { CLERK_SECRET_KEY, SUPABASE_KEY, SUPABASE_PASSWORD } from './support/providers.mjs'
import { startClerk, startSupabase } from './support/providers.mjs'

const PROXY = 'http://localhost:8693'
const SUPABASE = 'https://YOUR-REF.supabase.co'
const LIST_PROJECTS = 'projects/listProjects'

const fromDocs = (name, values = {}) => filledIn(snippet('getting-started.md', name), values)
const configFrom = (name, values) => fileWith('swirls-proxy.toml', fromDocs(name, values))

const compiled = await compile({
  'clerk.ts': example('clerk.ts'),
  'supabase.ts': example('supabase.ts'),
  'first-call.ts': example('first-call.ts'),
})

/** Each language's first call, as the arguments of `run`. */
function firstCalls(proxy, jwt) {
  const options = { env: { USER_JWT: jwt, SWIRLS_API_URL: proxy.apiUrl } }
  return [
    ['sh', ['-c', fromDocs('first-call.sh', { [PROXY]: proxy.url })], options],
    [process.execPath, [join(compiled, 'first-call.js')], options],
    ['python3', ['-c', example('first-call.py')], options],
  ]
}

/** The section "The first call", for the user whose JWT this is. */
async function followFirstCall(t, sandbox, config, jwt, user) {
  const cwd = dirname(config)
  symlinkSync(BINARY, join(cwd, 'swirls-proxy'))
  const env = { ...variables(sandbox.endpoints), USER_JWT: jwt, PATH: `${cwd}:${process.env.PATH}` }
  await output('sh', ['-c', fromDocs('doctor.sh')], { cwd, env })

  const proxy = await startProxy(t, sandbox.endpoints, { config })
  for (const call of firstCalls(proxy, jwt)) assert.match(await output(...call), /proj_sandbox/)
  assert.deepEqual(await sandbox.whoDid(LIST_PROJECTS), [user, user, user, user])
  return proxy
}

test("docs: with no account, the page's config file works unedited", async (t) => {
  const sandbox = await startSandbox(t)
  const cwd = dirname(configFrom('users.toml'))
  symlinkSync(BINARY, join(cwd, 'swirls-proxy'))
  const env = { ...variables(sandbox.endpoints), PATH: `${cwd}:${process.env.PATH}` }
  const variablesSet = fromDocs('sandbox.sh', { 'http://127.0.0.1:8694': sandbox.url })
  const terminal = (script) => ['sh', ['-ec', variablesSet + script], { cwd, env }]

  const names = Object.keys(env).filter((name) => /UPSTREAM|EXCHANGE/.test(name))
  for (const name of names) assert(variablesSet.includes(`export ${name}=${env[name]}\n`), name)
  await output(...terminal(fromDocs('doctor.sh')))
  const proxy = await listening(start(t, ...terminal('exec swirls-proxy --config swirls-proxy.toml')))
  assert.match(await output(...terminal(fromDocs('first-call.sh', { [PROXY]: proxy.url }))), /"userId":"alice"/)
})

test("docs: Clerk users, with Clerk's own client", async (t) => {
  const sandbox = await startSandbox(t)
  const clerk = createClerkClient({
    apiUrl: await startClerk(t, sandbox),
    secretKey: CLERK_SECRET_KEY,
    telemetry: { disabled: true },
  })
  const { clerkJwt } = await import(join(compiled, 'clerk.js'))
  const config = configFrom('users.toml', { 'https://clerk.example.com': sandbox.issuer })
  const jwt = await clerkJwt(clerk, 'sess_alice')()
  const proxy = await followFirstCall(t, sandbox, config, jwt, 'alice')

  const { projects } = proxy.client(clerkJwt(clerk, 'sess_bob'))
  for (const _ of [1, 2, 3]) assert.equal((await projects.listProjects({}))[0].userId, 'bob')
  assert.equal((await sandbox.whoDid('exchange')).filter((sub) => sub === 'bob').length, 1)
})

test("docs: Supabase users, with Supabase's own client", async (t) => {
  const sandbox = await startSandbox(t)
  const url = await startSupabase(t, sandbox)
  const signIn = fromDocs('sign-in.sh', { [SUPABASE]: url, 'YOUR-PASSWORD': SUPABASE_PASSWORD })
  const env = { SUPABASE_PUBLISHABLE_KEY: SUPABASE_KEY }
  const jwt = JSON.parse(await output('sh', ['-c', signIn], { env })).access_token
  const config = configFrom('users.toml', { 'https://clerk.example.com': sandbox.issuer })
  const proxy = await followFirstCall(t, sandbox, config, jwt, 'you@example.com')

  // The client wants a WebSocket class, which Node.js 20 lacks and this test never uses.
  const options = { auth: { autoRefreshToken: false }, realtime: { transport: class {} } }
  const supabase = createClient(url, SUPABASE_KEY, options)
  const { supabaseJwt } = await import(join(compiled, 'supabase.js'))
  const { projects } = proxy.client(supabaseJwt(supabase))
  await assert.rejects(projects.listProjects({}), /Nobody is signed in/)
  await supabase.auth.signInWithPassword({ email: 'bob@example.com', password: SUPABASE_PASSWORD })
  assert.equal((await projects.listProjects({}))[0].userId, 'bob@example.com')
})

test("docs: the Supabase hook adds the audience, for Supabase's auth role alone", async (t) => {
  const postgres = new PGlite()
  t.after(() => postgres.close())
  await postgres.exec('create role anon; create role authenticated; create role supabase_auth_admin')
  await postgres.exec(fromDocs('hook.sql', { 'swirls:aud:YOURS': AUDIENCE }))
  const callAs = async (role) => {
    await postgres.exec(`set role ${role}`)
    const event = { user_id: 'u1', claims: { sub: 'u1', aud: 'authenticated' } }
    const { rows } = await postgres.query('select public.add_swirls_audience($1) as e', [event])
    return rows[0].e.claims
  }
  const claims = await callAs('supabase_auth_admin')
  assert.deepEqual(claims, { sub: 'u1', aud: ['authenticated', AUDIENCE] })
  const policies = `select $1::jsonb ->> 'aud' = 'authenticated' as before, $1::jsonb -> 'aud' ? 'authenticated' as after`
  assert.deepEqual((await postgres.query(policies, [claims])).rows, [{ before: false, after: true }])
  await assert.rejects(callAs('anon'), /permission denied/)
})

test("docs: each first call fails with the proxy's error in view", async (t) => {
  const sandbox = await startSandbox(t)
  const proxy = await startProxy(t, { ...sandbox.endpoints, ...sandbox.users('required') })
  for (const call of firstCalls(proxy, await sandbox.jwt({ sub: 'alice', lifetime: -600 }))) {
    const { code, stdout, stderr } = await run(...call)
    assert.notEqual(code, 0)
    assert.match(stdout + stderr, /USER_TOKEN_EXPIRED/)
  }
})

/** The section "A workload identity". Gives the subject that the API saw. */
async function followWorkloadCall(t, settings, config) {
  await output(BINARY, ['doctor', '--config', config], { env: variables(settings) })
  const proxy = await startProxy(t, settings, { config })
  return (await proxy.client().projects.listProjects({}))[0].userId
}

test('docs: a Clerk machine as the workload', async (t) => {
  const sandbox = await startSandbox(t, '--clerk-secret', 'ak_docs')
  const config = configFrom('clerk-workload.toml', {
    '/run/secrets/clerk-machine': fileWith('secret', 'ak_docs\n'),
    'swirls:aud:YOURS': AUDIENCE,
  })
  const settings = { ...sandbox.endpoints, 'source.url': sandbox.url }
  assert.equal(await followWorkloadCall(t, settings, config), 'mch_sandbox')
  assert.equal((await sandbox.trail()).filter((entry) => entry.status === 201).length, 2)
})

test('docs: a Supabase user as the workload', async (t) => {
  const sandbox = await startSandbox(t)
  const config = configFrom('supabase-workload.toml', {
    [SUPABASE]: await startSupabase(t, sandbox),
    '/run/secrets/supabase-password': fileWith('password', `${SUPABASE_PASSWORD}\n`),
    '/run/secrets/supabase-key': fileWith('key', `${SUPABASE_KEY}\n`),
    'swirls:aud:YOURS': AUDIENCE,
  })
  assert.equal(await followWorkloadCall(t, sandbox.endpoints, config), 'service@example.com')
})
