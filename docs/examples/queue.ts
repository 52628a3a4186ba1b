import { requestGrant, revoke, whileExtending } from './grant.js'
import type { Fields, Task, UserJwt } from './grant.js'

// As long as the proxy will give, since nobody extends a grant while its job waits.
const life: Fields = [['expires_in', '86400']]

/** In the web request. Put the handle in the job, which must start within `seconds`. */
export async function grantForJob(userJwt: UserJwt, terms: Fields) {
  const grant = await requestGrant(userJwt, [...terms, ...life])
  return { handle: grant.access_token, seconds: grant.expires_in }
}

/** In the worker. An attempt that fails leaves the grant live, for the next one. */
export async function runJob<T>(userJwt: UserJwt, handle: string, task: Task<T>) {
  const grant = await requestGrant(userJwt, [['grant', handle], ...life])
  const result = await whileExtending(userJwt, grant, life, task)
  await revoke(handle)
  return result
}

/** In a worker that can't get a fresh JWT. Nothing extends the grant, so the task must end in time. */
export async function runJobWithoutJwt<T>(handle: string, task: (handle: string) => Promise<T>) {
  const result = await task(handle)
  await revoke(handle)
  return result
}
