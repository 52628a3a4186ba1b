// Stand-ins for the parts of Clerk and Supabase that the sandbox lacks. The sandbox signs for them.
import { serveJson } from './servers.mjs'

export const CLERK_SECRET_KEY = 'sk_test_stand_in'
export const SUPABASE_KEY = 'sb_publishable_stand_in'
export const SUPABASE_PASSWORD = 'correct-horse'

/** Clerk's session tokens: the session `sess_NAME` belongs to the user NAME. */
export function startClerk(t, sandbox) {
  return serveJson(t, async (request) => {
    const [, sub] = /^\/v1\/sessions\/sess_(\w+)\/tokens\/swirls$/.exec(request.url) ?? []
    if (!sub || request.headers.authorization !== `Bearer ${CLERK_SECRET_KEY}`) {
      return [404, { errors: [{ code: 'resource_not_found', message: 'not found' }] }]
    }
    return [200, { object: 'token', jwt: await sandbox.jwt({ sub, lifetime: 900 }) }]
  })
}

/** Supabase's password grant: the subject is the email address. */
export function startSupabase(t, sandbox) {
  return serveJson(t, async (request, body) => {
    if (request.url !== '/auth/v1/token?grant_type=password') return [404, {}]
    if (request.headers.apikey !== SUPABASE_KEY) return [401, { message: 'Invalid API key' }]
    const { email, password } = JSON.parse(body)
    if (password !== SUPABASE_PASSWORD) {
      return [400, { error_code: 'invalid_credentials', msg: 'Invalid login credentials' }]
    }
    const access_token = await sandbox.jwt({ sub: email, alg: 'ES256' })
    return [200, { access_token, expires_in: 3600, refresh_token: 'r1', user: { id: email } }]
  })
}
