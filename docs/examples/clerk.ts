import type { ClerkClient } from '@clerk/backend'

/** Keep one of these for each session. It reuses a JWT, since the SDK asks for one on every call. */
export function clerkJwt(clerk: ClerkClient, sessionId: string) {
  let jwt = ''
  let renewAt = 0
  return async () => {
    if (Date.now() >= renewAt) {
      jwt = (await clerk.sessions.getToken(sessionId, 'swirls')).jwt
      renewAt = Date.now() + 600_000 // Two thirds of the template's lifetime.
    }
    return jwt
  }
}
