// The exchange against other people's OAuth servers, each found through its discovery document.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { fileURLToPath } from 'node:url'
import { createRemoteJWKSet, jwtVerify } from 'jose'
import Provider, { errors } from 'oidc-provider'
import { scratch, start } from './support/process.mjs'
import { AUDIENCE, fileWith, startProxy, startSandbox } from './support/product.mjs'
import { onFreePort, serve, serveJson } from './support/servers.mjs'

const TOKEN_EXCHANGE = 'urn:ietf:params:oauth:grant-type:token-exchange'

/** An API whose every procedure answers with what `identify` makes of the bearer. */
function startApi(t, identify) {
  return serveJson(t, (request) =>
    identify(request.headers.authorization.replace('Bearer ', '')).then(
      (identity) => [200, { json: identity }],
      () => [401, {}],
    ),
  )
}

async function keysOf(metadataUrl) {
  const metadata = await (await fetch(metadataUrl)).json()
  return createRemoteJWKSet(new URL(metadata.jwks_uri))
}

function startAuthgent(t, trustedIssuer) {
  const python = fileURLToPath(new URL('.venv/bin/python', import.meta.url))
  return onFreePort(async (port) => {
    const url = `http://127.0.0.1:${port}`
    const app = ['--factory', 'authgent_server.app:create_app']
    const args = ['-m', 'uvicorn', ...app, '--host=127.0.0.1', `--port=${port}`]
    const env = {
      AUTHGENT_TELEMETRY: '0',
      AUTHGENT_SERVER_URL: url,
      AUTHGENT_TRUSTED_OIDC_ISSUERS: JSON.stringify([trustedIssuer]),
      AUTHGENT_TRUSTED_OIDC_AUDIENCE: AUDIENCE,
    }
    await start(t, python, args, { env, cwd: scratch() }).waitFor(/Uvicorn running/)
    return url
  })
}

test("authgent: the workload's and a user's JWT are exchanged, and a refusal is told", async (t) => {
  const sandbox = await startSandbox(t)
  const issuer = await startAuthgent(t, sandbox.issuer)
  const registration = await fetch(`${issuer}/register`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ client_name: 'sidecar', grant_types: [TOKEN_EXCHANGE] }),
  })
  assert.equal(registration.status, 201)
  const client = await registration.json()

  const audience = 'https://api.invalid'
  const keys = await keysOf(`${issuer}/.well-known/oauth-authorization-server`)
  const identify = async (token) => (await jwtVerify(token, keys, { issuer, audience })).payload.sub
  const settings = {
    'upstream.url': await startApi(t, identify),
    'source.path': sandbox.jwtFile,
    ...sandbox.users('optional'),
    'exchange.issuer': issuer,
    'exchange.subject_token_type': 'urn:ietf:params:oauth:token-type:id_token',
    'exchange.audience': audience,
    'exchange.client_id': client.client_id,
    'exchange.client_secret_file': fileWith('secret', client.client_secret),
  }
  const proxy = await startProxy(t, settings)
  const call = (apiKey) => proxy.client(apiKey).projects.listProjects({})

  assert.equal(await call(), 'user:workload')
  assert.equal(await call(await sandbox.jwt({ sub: 'alice', alg: 'ES256' })), 'user:alice')
  await assert.rejects(call(await sandbox.jwt({ sub: 'bob', aud: 'swirls:aud:other' })), {
    code: 'USER_TOKEN_REJECTED',
    message: /invalid_grant/,
  })
})

// oidc-provider brings discovery, client authentication and tokens. The grant is a plug-in.
async function startOidcProvider(t, trustedIssuer, client) {
  const mount = '/tenants/one'
  let handle
  const origin = await serve(t, (request, response) => {
    if (!request.url.startsWith(mount)) return response.writeHead(404).end()
    request.originalUrl = request.url
    request.url = request.url.slice(mount.length)
    handle(request, response)
  })
  const provider = new Provider(origin + mount, {
    clients: [{ ...client, grant_types: [TOKEN_EXCHANGE], redirect_uris: [], response_types: [] }],
    features: { devInteractions: { enabled: false } },
    ttl: { AccessToken: 900 },
  })
  const keys = await keysOf(`${trustedIssuer}/.well-known/openid-configuration`)
  const exchange = async ({ oidc, response }) => {
    const rules = { issuer: trustedIssuer, audience: AUDIENCE }
    const { payload } = await jwtVerify(oidc.params.subject_token, keys, rules).catch(() => {
      throw new errors.InvalidGrant()
    })
    const { client, params } = oidc
    const token = new provider.AccessToken({ client, accountId: payload.sub, scope: params.scope })
    const access_token = await token.save()
    response.body = { access_token, token_type: token.tokenType, expires_in: token.expiration }
  }
  const parameters = ['subject_token', 'subject_token_type', 'scope']
  provider.registerGrantType(TOKEN_EXCHANGE, exchange, parameters)
  handle = provider.callback()
  return provider
}

test('oidc-provider: an issuer with a path, and a client secret that needs encoding', async (t) => {
  const sandbox = await startSandbox(t)
  const client = { client_id: 'side:car', client_secret: 'a+b c%2F:&=d' }
  const provider = await startOidcProvider(t, sandbox.issuer, client)
  const identify = async (token) => {
    const { accountId, scope } = await provider.AccessToken.find(token)
    return { accountId, scope }
  }
  const settings = {
    'upstream.url': await startApi(t, identify),
    'source.path': sandbox.jwtFile,
    'exchange.issuer': provider.issuer,
    'exchange.scope': 'read write',
    'exchange.client_id': client.client_id,
  }
  const callWith = async (secret) => {
    const file = fileWith('secret', `${secret}\n`)
    const proxy = await startProxy(t, { ...settings, 'exchange.client_secret_file': file })
    return proxy.client().projects.listProjects({})
  }

  const identity = await callWith(client.client_secret)
  assert.deepEqual(identity, { accountId: 'workload', scope: 'read write' })
  await assert.rejects(callWith('wrong'), { code: 'EXCHANGE_REJECTED', message: /invalid_client/ })
})
