import type { SupabaseClient } from '@supabase/supabase-js'

export function supabaseJwt(supabase: SupabaseClient) {
  return async () => {
    const { session } = (await supabase.auth.getSession()).data
    if (!session) throw new Error('Nobody is signed in')
    return session.access_token
  }
}
