import { setTimeout as sleep } from 'node:timers/promises'

export const proxy = 'http://localhost:8693'
export type Fields = [name: string, value: string][]
export type UserJwt = () => Promise<string>
export type Task<T> = (handle: string, signal: AbortSignal) => Promise<T>
type Grant = { access_token: string; expires_in: number; warning?: string }

export class GrantEnded extends Error {
  constructor(readonly reason: 'expired' | 'revoked' | 'unknown') {
    super(`The grant has ended: ${reason}`)
  }
}

async function post(endpoint: string, fields: Fields) {
  const reply = await fetch(`${proxy}/.swirls-proxy/${endpoint}`, {
    method: 'POST',
    body: new URLSearchParams(fields),
    signal: AbortSignal.timeout(30_000),
  })
  if (reply.ok) return (await reply.json()) as Grant
  const ended = reply.headers.get('Swirls-Proxy-Error') === 'GRANT_ENDED'
  throw ended ? new GrantEnded((await reply.json()).reason) : new Error(await reply.text())
}

/** Asks for a new grant, or with the field `grant` extends one. */
export async function requestGrant(userJwt: UserJwt, fields: Fields) {
  return post('token', [
    ['grant_type', 'urn:ietf:params:oauth:grant-type:token-exchange'],
    ['subject_token_type', 'urn:ietf:params:oauth:token-type:jwt'],
    ['subject_token', await userJwt()],
    ...fields,
  ])
}

/** Never throws, so that a task's outcome stands. A grant that is not revoked runs out by itself. */
export async function revoke(handle: string) {
  await post('revoke', [['token', handle]]).catch((error) => {
    console.error('The grant was not revoked:', error)
  })
}

/** Runs a task under a new grant, and then revokes that. */
export async function withGrant<T>(userJwt: UserJwt, terms: Fields, task: Task<T>) {
  const grant = await requestGrant(userJwt, terms)
  if (grant.warning) console.warn(grant.warning)
  try {
    return await whileExtending(userJwt, grant, terms, task)
  } finally {
    await revoke(grant.access_token)
  }
}

/**
 * Extends a grant for as long as its task runs. If the grant ends first, the task's signal is
 * aborted, and a task that then fails throws `GrantEnded`.
 */
export async function whileExtending<T>(userJwt: UserJwt, grant: Grant, terms: Fields, task: Task<T>) {
  const { access_token: handle, expires_in } = grant
  const life = terms.filter(([name]) => name === 'expires_in')
  const extend = () => requestGrant(userJwt, [['grant', handle], ...life])

  const over = new AbortController()
  const endIn = (seconds: number) =>
    setTimeout(() => over.abort(new GrantEnded('expired')), seconds * 1000).unref()
  let expiry = endIn(expires_in)
  const keepAlive = async (seconds: number) => {
    // Half of what is left, so that an extension that fails is tried again in time.
    while (await sleep(Math.max(seconds, 1) * 500, true, over).catch(() => false)) {
      try {
        seconds = (await extend()).expires_in
        clearTimeout(expiry)
        expiry = endIn(seconds)
      } catch (error) {
        if (error instanceof GrantEnded) over.abort(error)
        if (!over.signal.aborted) console.error('The grant was not extended:', error)
        seconds /= 2
      }
    }
  }
  void keepAlive(expires_in)
  try {
    return await task(handle, over.signal)
  } catch (error) {
    // The agent may have met the grant's end before the host did.
    await extend().catch((end) => end instanceof GrantEnded && over.abort(end))
    throw over.signal.aborted ? over.signal.reason : error
  } finally {
    over.abort()
    clearTimeout(expiry)
  }
}
