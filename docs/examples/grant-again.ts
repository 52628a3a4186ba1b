import { GrantEnded, withGrant } from './grant.js'

/**
 * Only for a task that is safe to repeat: the new grant starts its limits from zero.
 * `userJwt` must ask your provider each time, and fail once the user has signed out.
 * `clerkJwt` won't do, since it reuses a JWT.
 */
export const withGrantAgain: typeof withGrant = (userJwt, terms, task) =>
  withGrant(userJwt, terms, task).catch((error) => {
    if (!(error instanceof GrantEnded && error.reason === 'unknown')) throw error
    return withGrant(userJwt, terms, task)
  })
